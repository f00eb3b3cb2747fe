//! The flags for the settings that go into the slot of pvmfw.bin.

use std::path::PathBuf;

use anyhow::Result;
use command::values;
use file_formats::firmware::read_guest_key;
use files::key;
use pvmfw_core::{Platform, Slot};
use serde_json::Value;

#[derive(clap::Args)]
pub struct Settings {
    /// The key that guests must be signed with: a key or a certificate in PEM or DER, an
    /// .avbpubkey, a guest that it signed, or a firmware that trusts it
    #[arg(long, value_name = "KEY")]
    pub avb_key: Option<PathBuf>,
    /// The VMM that the image is for [default: crosvm]
    #[arg(long, value_parser = values::platform(), requires = "avb_key")]
    platform: Option<Platform>,
    /// Refuse every guest with a lower rollback index
    #[arg(long, value_name = "N", value_parser = values::number, requires = "avb_key")]
    min_rollback_index: Option<u64>,
    /// The one rollback index that the remote key provisioning VM may have
    #[arg(long, value_name = "N", value_parser = values::number, requires = "avb_key")]
    rkp_rollback_index: Option<u64>,
}

impl Settings {
    /// Writes the slot of `binary`. With `--avb-key` every setting is replaced, and without it none
    /// is.
    pub fn write_into(&self, binary: &mut [u8]) -> Result<()> {
        let Some(path) = &self.avb_key else { return Ok(()) };
        let key = read_guest_key(path)?;
        let mut slot = Slot::new(self.platform.unwrap_or(Platform::Crosvm), &key);
        slot.min_rollback_index = self.min_rollback_index.unwrap_or(0);
        slot.rkp_rollback_index = self.rkp_rollback_index;
        Ok(slot.write(binary)?)
    }
}

/// Adds a slot's settings to `facts`, and returns the main ones as text.
pub fn describe(slot: &Slot<'_>, facts: &mut Value) -> Result<String> {
    let key = key::show(slot.key)?;
    facts["platform"] = slot.platform.name().into();
    facts["key"] = key.as_str().into();
    facts["min_rollback_index"] = slot.min_rollback_index.into();
    facts["rkp_rollback_index"] = slot.rkp_rollback_index.into();
    Ok(format!("for {}, trusting key {key}", slot.platform))
}
