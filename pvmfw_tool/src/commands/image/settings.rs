//! The settings that go inside pvmfw.bin.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use avb::{Footer, Unverified};
use pvmfw_core::{Platform, Slot};

use crate::commands::fingerprint;
use crate::files::{KERNEL, KEY};
use crate::values;

#[derive(clap::Args)]
pub struct Settings {
    /// The key that guests must be signed with: PEM, DER, .avbpubkey, or a guest that it signed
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
    /// With a key, every setting is replaced. Without one, none is.
    pub fn write_into(&self, binary: &mut [u8]) -> Result<()> {
        let Some(path) = &self.avb_key else { return Ok(()) };
        let key = read_key(path)?;
        let mut slot = Slot::new(self.platform.unwrap_or(Platform::Crosvm), &key);
        slot.min_rollback_index = self.min_rollback_index.unwrap_or(0);
        slot.rkp_rollback_index = self.rkp_rollback_index;
        Ok(slot.write(binary)?)
    }
}

pub fn describe(slot: &Slot<'_>) -> Result<String> {
    Ok(format!("for {}, trusting key {}", slot.platform, fingerprint(slot.key)?))
}

/// A public key in AVB's format, from a key's file or from a guest that the key signed.
pub fn read_key(path: &Path) -> Result<Vec<u8>> {
    let is_large = path.is_file() && KEY.size(path).is_err();
    let file = if is_large { KERNEL } else { KEY }.read_secret(path)?;
    let read = || -> Result<Vec<u8>> {
        let Ok(footer) = Footer::parse(&file) else {
            return Ok(avb::sign::read_public_key(&file)?);
        };
        let vbmeta = Unverified::parse(footer.vbmeta())?;
        vbmeta.verify(vbmeta.key())?;
        let key = avb::sign::read_public_key(vbmeta.key().as_bytes())?;
        // Anyone can sign a guest, so only the user can say that this is the right key.
        note!(
            "{} is signed by key {}; check that this is the one to trust",
            path.display(),
            fingerprint(&key)?
        );
        Ok(key)
    };
    read().with_context(|| KEY.describe(path))
}
