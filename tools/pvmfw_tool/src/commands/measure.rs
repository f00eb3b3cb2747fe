//! `measure`, which computes from a guest's files what its certificate will say.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use avb::{Footer, Unverified};
use bcc_handover::{Stage, instance_hash};
use command::values;
use files::content::Content;
use files::signed::Signed;
use files::{INITRD, KERNEL, Want, key};
use pvmfw_core::{Initrd, Reason, Refusal, SignedKernel};
use serde_json::{Value, json};
use terminal::{Code, Concerns, outline};

use crate::hazards::{self, SignedFacts};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool measure --kernel Image.signed --initrd initrd.img")]
pub struct Measure {
    /// The signed kernel
    #[arg(long, value_name = "F")]
    kernel: PathBuf,
    /// The initrd that the kernel boots with
    #[arg(long, value_name = "F")]
    initrd: Option<PathBuf>,
    /// The instance ID that the host gives, which is part of the configuration
    #[arg(long, value_name = "HEX", value_parser = values::instance_id)]
    instance_id: Option<[u8; 64]>,
}

impl Measure {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let release = predict(&self.kernel, self.initrd.as_deref(), self.instance_id.as_ref())?;
        release.flaws.report();
        *facts = release.facts;
        Ok(outline::print(facts)?)
    }
}

/// A signed guest, as a server sees it.
pub struct Measured {
    /// Its DICE stage, without the hidden input.
    pub stage: Stage,
    /// The same measurements as JSON.
    facts: Value,
    /// What is wrong with the guest itself.
    flaws: Concerns,
    kernel: Vec<u8>,
    initrd: Option<PathBuf>,
}

impl Measured {
    /// All that speaks against it, for a command that is about to trust it.
    pub fn dangers(mut self) -> Result<Concerns> {
        let guest = SignedFacts::read(&self.kernel)?;
        hazards::release::check(&guest, self.initrd.as_deref(), self.stage.mode, &mut self.flaws);
        Ok(self.flaws)
    }
}

pub fn predict(
    path: &Path,
    initrd: Option<&Path>,
    instance_id: Option<&[u8; 64]>,
) -> Result<Measured> {
    let kernel = KERNEL.read(path).map_err(|it| KERNEL.explain(path, Want::SignedGuest, it))?;
    let initrd =
        initrd.map(|path| INITRD.size(path).map(|size| InitrdFile(path, size))).transpose()?;
    let mut flaws = Concerns::default();
    let mut verify = || {
        let signed = Signed::find(&kernel)?;
        if let Some(why) = hazards::inputs::no_footer(signed.as_ref(), &Content::of(&kernel)) {
            bail!(why);
        }
        if let Some(why) = signed.as_ref().and_then(|it| hazards::kernel::check(it, &mut flaws)) {
            let message = format!("{} is signed, but cannot run: {why}", KERNEL.describe(path));
            flaws.danger(Code::CannotRun, message);
        }
        let key = Unverified::parse_any(Footer::parse(&kernel)?.vbmeta())?.key().as_bytes();
        let initrd = initrd.as_ref().map(|it| it as _);
        anyhow::Ok(SignedKernel::verify(&kernel, key)?.with_initrd(initrd)?)
    };
    let signed = verify().with_context(|| KERNEL.describe(path))?;
    let mut guest = signed.describe();
    guest.instance_hash = instance_id.map(instance_hash);
    let stage = guest.measure(&[0; 64]);
    let facts = json!({
        "name": guest.name,
        "rollback_index": guest.rollback_index,
        "key": key::fingerprint(guest.signer)?,
        "mode": stage.mode.to_string(),
        "code": hex::encode(stage.code),
        "authority": hex::encode(stage.authority),
        "config": hex::encode(&stage.config),
        "config_hash": hex::encode(stage.config_hash()),
    });
    Ok(Measured { stage, facts, flaws, kernel, initrd: initrd.map(|it| it.0.into()) })
}

/// An initrd that is streamed from its file, with its size.
struct InitrdFile<'a>(&'a Path, u64);

impl Initrd for InitrdFile<'_> {
    fn size(&self) -> u64 {
        self.1
    }

    fn stream(&self, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
        let fail = |error| Refusal::new(Reason::InternalError, format_args!("{error:#}"));
        INITRD.stream(self.0, take).map(drop).map_err(fail)
    }
}
