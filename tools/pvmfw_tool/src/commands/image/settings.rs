//! The flags for the settings that go into the slot of pvmfw.bin.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use avb::PublicKey;
use command::values;
use file_formats::firmware::{read_former_key, read_guest_key};
use files::key;
use pvmfw_core::{NamedMinimums, Platform, RetiredKey, Slot, SlotError};
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Settings {
    /// The key that guests must be signed with: a key or a certificate in PEM or DER, an
    /// .avbpubkey, a guest that it signed, or a firmware that trusts it
    #[arg(long, value_name = "KEY")]
    avb_key: Option<PathBuf>,
    /// A key that signed guests before --avb-key. It boots nothing, and the updatable guests of
    /// --avb-key also get their secret under it, to move their data; may be given 8 times
    #[arg(long, value_name = "KEY", requires = "avb_key")]
    retired_key: Vec<PathBuf>,
    /// The VMM that the image is for [default: crosvm]
    #[arg(long, value_parser = values::platform(), requires = "avb_key")]
    platform: Option<Platform>,
    /// Refuse every guest with a lower rollback index or, with NAME, the guests with that signed
    /// name; may be repeated for other names
    #[arg(long, value_name = "[NAME:]N", value_parser = minimum, requires = "avb_key")]
    min_rollback_index: Vec<Minimum>,
    /// The one rollback index that the remote key provisioning VM may have
    #[arg(long, value_name = "N", value_parser = values::number, requires = "avb_key")]
    rkp_rollback_index: Option<u64>,
}

#[derive(Clone)]
struct Minimum {
    name: Option<String>,
    index: u64,
}

/// A name may have colons of its own.
fn minimum(text: &str) -> Result<Minimum, String> {
    let (name, index) = text.rsplit_once(':').map_or((None, text), |(name, n)| (Some(name), n));
    if name == Some("") {
        return Err("give it as N or NAME:N".into());
    }
    Ok(Minimum { name: name.map(Into::into), index: values::number(index)? })
}

impl Settings {
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.avb_key.iter().chain(&self.retired_key).map(PathBuf::as_path)
    }

    /// Writes the slot of `binary`. With `--avb-key` every setting is replaced, and without it none
    /// is.
    pub fn write_into(&self, binary: &mut [u8]) -> Result<()> {
        let Some(path) = &self.avb_key else { return Ok(()) };
        let (plain, named) = self.minimums();
        let (key, mut records) = (read_guest_key(path)?, Vec::new());
        super::keys::check(binary, &key, None)?;
        let retired = self.retired_keys(&key)?;
        let mut slot = Slot::new(self.platform.unwrap_or(Platform::Crosvm), &key);
        slot.min_rollback_index = plain;
        slot.named_minimums = NamedMinimums::new(&named, &mut records)?;
        slot.retired_keys = &retired;
        slot.rkp_rollback_index = self.rkp_rollback_index;
        match slot.write(binary) {
            Err(error @ SlotError::Lacks(_)) => {
                bail!("{error}; leave out --firmware to get the built-in one")
            }
            result => Ok(result?),
        }
    }

    /// The minimum for every guest, and those for single names.
    fn minimums(&self) -> (u64, Vec<(&str, u64)>) {
        let all = &self.min_rollback_index;
        for (number, Minimum { name, .. }) in all.iter().enumerate() {
            if all[..number].iter().any(|earlier| earlier.name == *name) {
                let whom = name.as_deref().map_or("all guests".into(), terminal::printable);
                crate::wrong_call(&format!("--min-rollback-index is given twice for {whom}"));
            }
        }
        let plain = all.iter().find(|it| it.name.is_none()).map_or(0, |it| it.index);
        (plain, all.iter().filter_map(|it| Some((it.name.as_deref()?, it.index))).collect())
    }

    fn retired_keys(&self, own: &[u8]) -> Result<Vec<RetiredKey>> {
        let mut all = Vec::new();
        for path in &self.retired_key {
            let key = RetiredKey::new(PublicKey::parse(&read_former_key(path)?)?);
            let (path, id) = (path.display(), key.id());
            ensure!(
                !key.matches(PublicKey::parse(own)?),
                "--retired-key {path} is the key of --avb-key, so no guest would boot"
            );
            ensure!(!all.contains(&key), "--retired-key {path}: key {id} is given twice");
            all.push(key);
        }
        Ok(all)
    }
}

/// Adds a slot's settings to `facts`, and returns the main ones as text.
pub fn describe(slot: &Slot<'_>, facts: &mut Value) -> Result<String> {
    let key = key::show(slot.key)?;
    facts["platform"] = slot.platform.name().into();
    facts["key"] = key.as_str().into();
    facts["min_rollback_index"] = slot.min_rollback_index.into();
    facts["rkp_rollback_index"] = slot.rkp_rollback_index.into();
    let minimum = |(name, index)| json!({ "name": name, "min_rollback_index": index });
    facts["named_minimums"] = slot.named_minimums.iter().map(minimum).collect();
    facts["retired_keys"] = slot.retired_keys.iter().map(|it| it.id().to_string()).collect();
    let retired = slot.retired_keys.iter().map(|it| format!(", retiring key {}", it.id()));
    let revoked =
        slot.named_minimums.iter().map(|(name, n)| format!(", refusing {name} below {n}"));
    let more: String = retired.chain(revoked).collect();
    Ok(format!("for {}, trusting key {key}{more}", slot.platform))
}
