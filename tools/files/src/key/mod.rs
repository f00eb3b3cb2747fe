//! The keys that sign images: RSA and ML-DSA.

mod published;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use avb::sign::{Error, SigningKey};
use avb::{PublicKey, Unverified};

pub use self::published::warn_if_published;
use super::signed::Signed;
use super::{KERNEL, KEY, Want, without_bom};

/// More blocks than a key with its chain of certificates has.
const MAX_PEM_BLOCKS: usize = 16;

pub fn parse_private(file: &[u8]) -> Result<SigningKey, Error> {
    SigningKey::parse(&without_bom(file))
}

/// The public key, in AVB's format.
pub fn parse_public(file: &[u8]) -> Result<Vec<u8>, Error> {
    avb::sign::read_public_key(&without_bom(file))
}

pub fn read_private(path: &Path) -> Result<SigningKey> {
    let read = || {
        let file = KEY.read_secret(path)?;
        let key = parse_private(&file).with_context(|| KEY.describe(path))?;
        warn_of_file(path, &file, key.public_key());
        Ok(key)
    };
    read().map_err(|error| KEY.explain(path, Want::PrivateKey, error))
}

/// Like [`read_private`], for a verifier that has only RSA.
pub fn read_rsa_private(path: &Path) -> Result<SigningKey> {
    let key = read_private(path)?;
    demand_rsa(path, key.public_key()).map(|()| key)
}

/// Like [`read_public`], for a verifier that has only RSA.
pub fn read_rsa_public(path: &Path) -> Result<Vec<u8>> {
    let key = read_public(path)?;
    demand_rsa(path, &key).map(|()| key)
}

fn demand_rsa(path: &Path, key: &[u8]) -> Result<()> {
    let is_rsa = PublicKey::parse(key)?.kind().is_rsa();
    is_rsa.then_some(()).ok_or(Error::RsaOnly).with_context(|| KEY.describe(path))
}

/// A public key in AVB's format, from a key's file or from any image that the key signed.
pub fn read_public(path: &Path) -> Result<Vec<u8>> {
    read_public_or(path, |_| Ok(None))
}

/// Like [`read_public`], but `special` sees the file first. It may find the key, or refuse the file.
pub fn read_public_or(
    path: &Path,
    special: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>>,
) -> Result<Vec<u8>> {
    let explain = |error| KEY.explain(path, Want::PublicKey, error);
    let is_large = path.is_file() && KEY.size(path).is_err();
    let file = if is_large { KERNEL } else { KEY }.read_secret(path).map_err(explain)?;
    let inside = || match (special(&file)?, Signed::find(&file)?) {
        (None, Some(signed)) => signer(path, &signed).map(Some),
        (key, _) => Ok(key),
    };
    if let Some(key) = inside().with_context(|| KEY.describe(path))? {
        warn_if_published(&key);
        return Ok(key);
    }
    let key = KEY.check_size(file.len() as u64).and_then(|_| Ok(parse_public(&file)?));
    let key = key.with_context(|| KEY.describe(path)).map_err(explain)?;
    warn_of_file(path, &file, &key);
    Ok(key)
}

fn signer(path: &Path, signed: &Signed<'_>) -> Result<Vec<u8>> {
    let vbmeta = Unverified::parse_any(signed.footer.vbmeta())?;
    vbmeta.verify(vbmeta.key())?;
    let key = parse_public(vbmeta.key().as_bytes())?;
    // Anyone can sign a guest, so only the user can say that this is the right key.
    note!(
        "{} is signed by key {}; check that this is the one to trust",
        path.display(),
        fingerprint(&key)?
    );
    Ok(key)
}

/// Warns if `key`, which was read from `file`, is a published one, or is not the only one there.
pub fn warn_of_file(path: &Path, file: &[u8], key: &[u8]) {
    warn_if_published(key);
    let text = without_bom(file);
    let starts: Vec<_> = memchr::memmem::find_iter(&text, "-----BEGIN ").collect();
    if starts.len() < 2 {
        return;
    }
    let ends = starts.iter().copied().skip(1).chain([text.len()]);
    let blocks = starts.iter().zip(ends).map(|(&start, end)| &text[start..end]);
    let keys: BTreeSet<_> = blocks.take(MAX_PEM_BLOCKS).flat_map(parse_public).collect();
    if let (2.., Ok(id)) = (keys.len(), fingerprint(key)) {
        warning!("{} holds several keys, and only key {id} is used", path.display());
    }
}

/// A key in AVB's format, as the firmware names it in a refusal.
pub fn fingerprint(key: &[u8]) -> Result<String> {
    Ok(PublicKey::parse(key)?.id())
}

/// The [`fingerprint`] of a key that is in use, with a warning if it is a published one.
pub fn show(key: &[u8]) -> Result<String> {
    warn_if_published(key);
    fingerprint(key)
}
