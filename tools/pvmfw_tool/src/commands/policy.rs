//! `policy add` and `policy revoke`, which keep the file that `attest` checks against.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bcc_handover::{Anchor, Mode};
use command::values;
use file_formats::chain;
use files::{Access, HANDOVER, POLICY, Turn, Want};
use pvmfw_attest::{Device, Error, PolicyEditor, Release};
use serde_json::Value;
use terminal::{Code, Concerns};

use super::measure::{Measured, predict};

const HEADING: &str = "# The devices and releases that `pvmfw-tool attest` admits.\n";

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  pvmfw-tool policy add policy.toml --device device.chain --kernel Image.signed --dns notes.example
  pvmfw-tool policy revoke policy.toml --kernel Image.signed")]
pub enum Policy {
    /// Admit devices or a release, and make the file if it is new
    Add(Add),
    /// Shut out devices or releases
    Revoke(Revoke),
}

/// What both commands take.
#[derive(clap::Args)]
struct Subjects {
    /// The policy's file
    #[arg(value_name = "POLICY")]
    file: PathBuf,
    /// A device's chain, from `bcc export`, or a list of them. May be repeated
    #[arg(long, value_name = "CHAIN", group = "what")]
    device: Vec<PathBuf>,
    /// A release's signed kernel
    #[arg(long, value_name = "F", group = "what")]
    kernel: Option<PathBuf>,
    /// Its initrd
    #[arg(long, value_name = "F", requires = "kernel")]
    initrd: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").multiple(true).required(true)))]
#[command(after_help = "Examples:
  pvmfw-tool policy add policy.toml --device device.chain
  pvmfw-tool policy add policy.toml --device one.chain --device two.chain --model board-a
  pvmfw-tool policy add policy.toml --kernel Image.signed --initrd initrd.img --dns notes.example --claim region=north")]
pub struct Add {
    #[command(flatten)]
    subjects: Subjects,
    /// Name the devices by their roots and this model, so that they may take updates. A new model
    /// gets the stages of the first device [default: name each by its exact chain]
    #[arg(long, value_name = "NAME", requires = "device")]
    model: Option<String>,
    /// A DNS name or an IP address for the release's certificates. May be repeated
    #[arg(long, value_name = "NAME", requires = "kernel")]
    dns: Vec<String>,
    /// A claim that the release must make. Repeat a name to allow several values
    #[arg(long, value_name = "NAME=VALUE", requires = "kernel", value_parser = claim)]
    claim: Vec<(String, String)>,
    /// Admit a debuggable release, or a model with stages in debug mode
    #[arg(long)]
    allow_debug: bool,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").multiple(true).required(true)))]
#[command(after_help = "Examples:
  pvmfw-tool policy revoke policy.toml --device device.chain
  pvmfw-tool policy revoke policy.toml --kernel Image.signed --initrd initrd.img
  pvmfw-tool policy revoke policy.toml --min-rollback-index notes:3")]
pub struct Revoke {
    #[command(flatten)]
    subjects: Subjects,
    /// Shut out each release of the guest NAME with an index below N. May be repeated
    #[arg(long, value_name = "NAME:N", group = "what", value_parser = minimum)]
    min_rollback_index: Vec<(String, u64)>,
}

fn claim(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it must be NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn minimum(text: &str) -> Result<(String, u64), String> {
    let (name, index) = text.rsplit_once(':').ok_or("it must be NAME:N")?;
    // No release has an index below 0.
    Ok((name.into(), values::between::<1, { u64::MAX }>(index)?))
}

/// Reads a policy's file, and gives its text to `parse`.
pub fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Error>) -> Result<T> {
    let read = || {
        let file = files::without_bom(&POLICY.read(path)?);
        let parsed =
            str::from_utf8(&file).context("it is not text in UTF-8").and_then(|it| Ok(parse(it)?));
        parsed.with_context(|| POLICY.describe(path))
    };
    read().map_err(|error| POLICY.explain(path, Want::Policy, error))
}

impl Policy {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let (Self::Add(Add { subjects, .. }) | Self::Revoke(Revoke { subjects, .. })) = self;
        let path = &subjects.file;
        let _turn = Turn::for_outputs(&[path])?;
        if let Ok(count @ 2..) = path.metadata().map(|it| it.nlink())
            && path.is_file()
        {
            refuse!(
                HardLinked,
                "{} has {count} names, and the others would keep the old entries; make them \
                 symbolic links",
                POLICY.describe(path)
            )?;
        }
        let mut editor = match self {
            Self::Add(_) if !path.exists() => PolicyEditor::new(HEADING)?,
            _ => read(path, PolicyEditor::new)?,
        };
        let changes: Vec<bool> = match self {
            Self::Add(add) => add.apply(&mut editor)?,
            Self::Revoke(revoke) => revoke.apply(&mut editor)?,
        };
        let count = changes.into_iter().filter(|&is_new| is_new).count();
        facts["new_entries"] = count.into();
        if count == 0 {
            note!("{} says so already", path.display());
            return Ok(());
        }
        let text = editor.finish().with_context(|| POLICY.describe(path))?;
        let summary = format!("{count} new {}", if count == 1 { "entry" } else { "entries" });
        super::deliver(path, text.as_bytes(), Access::Edited, &summary, facts)
    }
}

impl Subjects {
    /// Gives each device's root key or chain to `change`.
    fn each_device(
        &self,
        mut change: impl FnMut(&Anchor<'_>) -> Result<bool>,
    ) -> Result<Vec<bool>> {
        let mut changes = Vec::new();
        for path in &self.device {
            let explain = |error| chain::explain(HANDOVER, path, Want::Anchor, error);
            let all = chain::read_all(HANDOVER, path).map_err(explain)?;
            for (number, entry) in all.iter().enumerate() {
                let number = if all.len() > 1 { format!(":{number}") } else { String::new() };
                let subject = || format!("device {}{number}", path.display());
                let anchor = chain::parse_anchor(entry).with_context(subject).map_err(explain)?;
                changes.push(change(&anchor).with_context(subject)?);
            }
        }
        Ok(changes)
    }

    fn release(&self) -> Result<Option<Measured>> {
        self.kernel.as_ref().map(|it| predict(it, self.initrd.as_deref(), None)).transpose()
    }
}

impl Add {
    fn apply(&self, editor: &mut PolicyEditor) -> Result<Vec<bool>> {
        let mut changes: Vec<bool> = Vec::new();
        if let Some(measured) = self.subjects.release()? {
            self.check_mode("the release", measured.stage.mode)?;
            let mut release = Release::new(&measured.stage)?;
            measured.dangers()?.raise()?;
            self.dns.iter().try_for_each(|name| release.add_dns(name))?;
            self.claim.iter().try_for_each(|(name, value)| release.allow_claim(name, value))?;
            changes.push(editor.add_release(release)?);
        }
        changes.extend(self.subjects.each_device(|anchor| {
            let Anchor::Device(chain) = anchor else {
                bail!("it is only a root key; give the chain, from `bcc export` without --root");
            };
            for (number, stage) in (1..).zip(chain.certificates()) {
                self.check_mode(&format!("stage {number}"), stage.mode)?;
                let needs_model = stage.mode != Mode::Normal && self.model.is_none();
                ensure!(!needs_model, "only a --model can have a stage in debug mode");
            }
            let model = self.model.as_deref().map(|name| Device::Model(chain, name));
            Ok(editor.add_device(model.unwrap_or(Device::Chain(chain)))?)
        })?);
        Ok(changes)
    }

    fn check_mode(&self, subject: &str, mode: Mode) -> Result<()> {
        if mode != Mode::Normal && !self.allow_debug {
            refuse!(DebugMode, "{subject} is in {mode} mode, so the host may know its secrets")?;
        }
        Ok(())
    }
}

impl Revoke {
    /// A revocation of what is not listed is most likely a mistake, which leaves the real one in.
    fn apply(&self, editor: &mut PolicyEditor) -> Result<Vec<bool>> {
        let mut found = Concerns::default();
        let mut unlisted = |message: String| found.danger(Code::RevocationUnlisted, message);
        let mut changes = self.subjects.each_device(|anchor| {
            let root = match anchor {
                Anchor::RootKey(key) => key,
                Anchor::Device(chain) => chain.root_key(),
                _ => bail!("it has no root key"),
            };
            if !editor.lists_device(root) {
                unlisted(format!(
                    "the policy never admitted the device {}; check --device",
                    root.id()
                ));
            }
            Ok(editor.revoke_device(root)?)
        })?;
        if let Some(measured) = self.subjects.release()? {
            let release = Release::new(&measured.stage)?;
            if !editor.lists_release(&release) {
                unlisted(
                    "the policy never admitted this release; check --kernel and --initrd".into(),
                );
            }
            changes.push(editor.revoke_release(&release)?);
        }
        for (name, index) in &self.min_rollback_index {
            if !editor.lists_name(name) {
                unlisted(format!("the policy has no release of {name:?}; check its spelling"));
            }
            changes.push(editor.revoke_below(name, *index)?);
        }
        Ok(found.raise().map(|()| changes)?)
    }
}
