//! The keys that sign images: RSA and ML-DSA.

mod published;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use avb::sign::{Error, SigningKey};
use avb::{PublicKey, Unverified};
use terminal::Concerns;

pub use self::published::check_published;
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
        refuse_several(path, &file, key.public_key())?;
        refuse_published(key.public_key())?;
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
    let key = read_public_or(path, |_| Ok(None))?;
    refuse_published(&key).map(|()| key)
}

/// Like [`read_public`], but `special` sees the file first. It may find the key, or refuse the file.
/// The key may be a published one.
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
        return Ok(key);
    }
    let key = KEY.check_size(file.len() as u64).and_then(|_| Ok(parse_public(&file)?));
    let key = key.with_context(|| KEY.describe(path)).map_err(explain)?;
    refuse_several(path, &file, &key).map(|()| key)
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

/// Refuses a published key, for a command that signs with it or trusts it.
pub fn refuse_published(key: &[u8]) -> Result<()> {
    let mut found = Concerns::default();
    check_published(key, &mut found);
    Ok(found.raise()?)
}

/// Refuses a `file` in which `key` is not the only key.
pub fn refuse_several(path: &Path, file: &[u8], key: &[u8]) -> Result<()> {
    let text = without_bom(file);
    let starts: Vec<_> = memchr::memmem::find_iter(&text, "-----BEGIN ").collect();
    if starts.len() < 2 {
        return Ok(());
    }
    let ends = starts.iter().copied().skip(1).chain([text.len()]);
    let blocks = starts.iter().zip(ends).map(|(&start, end)| &text[start..end]);
    let keys: BTreeSet<_> = blocks.take(MAX_PEM_BLOCKS).flat_map(parse_public).collect();
    if let (2.., Ok(id)) = (keys.len(), fingerprint(key)) {
        refuse!(
            InputLeftOut,
            "{} holds several keys, and only key {id} would be used; give each in a file of its own",
            path.display()
        )?;
    }
    Ok(())
}

/// A key in AVB's format, as the firmware names it in a refusal.
pub fn fingerprint(key: &[u8]) -> Result<String> {
    Ok(PublicKey::parse(key)?.id())
}

/// The [`fingerprint`] of a key that is in use, with a warning if it is a published one.
pub fn show(key: &[u8]) -> Result<String> {
    let mut found = Concerns::default();
    check_published(key, &mut found);
    found.report();
    fingerprint(key)
}
