//! Whether a firmware can verify with the keys that it is packed with.

use anyhow::{Result, bail};
use avb::PublicKey;
use config_header::Config;
use pvmfw_core::{Feature, Slot};

use crate::hazards::image::extra_keys;

/// Refuses an ML-DSA key for a firmware that has only RSA. In its slot, such a key would stop every
/// boot. Among its extra keys, it would have them all ignored.
pub fn check(binary: &[u8], own: &[u8], config: Option<&Config<'_>>) -> Result<()> {
    let mut keys = config.into_iter().flat_map(extra_keys).chain([own]).flat_map(PublicKey::parse);
    match keys.find(|key| !key.kind().is_rsa()) {
        Some(key) if !Slot::has_feature(binary, Feature::MlDsa)? => bail!(
            "key {} is {}, and this older firmware verifies only RSA; pack without --firmware to \
             get the built-in one",
            key.id(),
            key.kind()
        ),
        _ => Ok(()),
    }
}
