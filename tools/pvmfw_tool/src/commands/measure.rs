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
use terminal::outline;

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
        (_, *facts) = predict(&self.kernel, self.initrd.as_deref(), self.instance_id.as_ref())?;
        Ok(outline::print(facts)?)
    }
}

/// Measures a signed guest. Returns its DICE stage, without the hidden input, and the same
/// measurements as JSON.
pub fn predict(
    path: &Path,
    initrd: Option<&Path>,
    instance_id: Option<&[u8; 64]>,
) -> Result<(Stage, Value)> {
    let kernel = KERNEL.read(path).map_err(|it| KERNEL.explain(path, Want::SignedGuest, it))?;
    let initrd =
        initrd.map(|path| INITRD.size(path).map(|size| InitrdFile(path, size))).transpose()?;
    let verify = || {
        let signed = Signed::find(&kernel)?;
        if let Some(why) = hazards::inputs::no_footer(signed.as_ref(), &Content::of(&kernel)) {
            bail!(why);
        }
        if let Some(why) = signed.as_ref().and_then(hazards::kernel::warn) {
            warning!("{} is signed, but cannot run: {why}", KERNEL.describe(path));
        }
        let key = Unverified::parse_any(Footer::parse(&kernel)?.vbmeta())?.key().as_bytes();
        let initrd = initrd.as_ref().map(|it| it as _);
        anyhow::Ok(SignedKernel::verify(&kernel, key)?.with_initrd(initrd)?)
    };
    let signed = verify().with_context(|| KERNEL.describe(path))?;
    hazards::secrets::warn_of_unattested_sealing(&SignedFacts::read(&kernel)?);
    let mut guest = signed.describe();
    guest.instance_hash = instance_id.map(instance_hash);
    let stage = guest.measure(&[0; 64]);
    let facts = json!({
        "name": guest.name,
        "rollback_index": guest.rollback_index,
        "key": key::show(guest.signer)?,
        "mode": stage.mode.to_string(),
        "code": hex::encode(stage.code),
        "authority": hex::encode(stage.authority),
        "config": hex::encode(&stage.config),
        "config_hash": hex::encode(stage.config_hash()),
    });
    Ok((stage, facts))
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
