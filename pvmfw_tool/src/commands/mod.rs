//! One module for each command.

pub mod bcc;
pub mod demo;
pub mod image;
pub mod instance;
pub mod keygen;
pub mod overlay;
pub mod run;
pub mod sign;

/// A key in AVB's format, as the firmware names it in a refusal.
fn fingerprint(key: &[u8]) -> anyhow::Result<String> {
    Ok(hex::encode(&avb::PublicKey::parse(key)?.fingerprint()[..8]))
}
