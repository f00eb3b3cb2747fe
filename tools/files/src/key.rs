//! RSA keys.

use std::path::Path;

use anyhow::{Context, Result};
use avb::sign::{Error, SigningKey};
use avb::{Footer, PublicKey, Unverified};

use super::{KERNEL, KEY, without_bom};

pub fn parse_private(file: &[u8]) -> Result<SigningKey, Error> {
    SigningKey::parse(&without_bom(file))
}

/// The public key, in AVB's format.
pub fn parse_public(file: &[u8]) -> Result<Vec<u8>, Error> {
    avb::sign::read_public_key(&without_bom(file))
}

pub fn read_private(path: &Path) -> Result<SigningKey> {
    parse_private(&KEY.read_secret(path)?).with_context(|| KEY.describe(path))
}

/// A public key in AVB's format, from a key's file or from a guest that the key signed.
pub fn read_public(path: &Path) -> Result<Vec<u8>> {
    let is_large = path.is_file() && KEY.size(path).is_err();
    let file = if is_large { KERNEL } else { KEY }.read_secret(path)?;
    let read = || -> Result<Vec<u8>> {
        let Ok(footer) = Footer::parse(&file) else {
            KEY.check_size(file.len() as u64)?;
            return Ok(parse_public(&file)?);
        };
        let vbmeta = Unverified::parse(footer.vbmeta())?;
        vbmeta.verify(vbmeta.key())?;
        let key = parse_public(vbmeta.key().as_bytes())?;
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

/// A key in AVB's format, as the firmware names it in a refusal.
pub fn fingerprint(key: &[u8]) -> Result<String> {
    Ok(PublicKey::parse(key)?.id())
}
