//! DICE chains: in a handover, or exported from one.

use std::path::Path;

use bcc_handover::{Anchor, Chain, Error, Handover, PublicKey};
use command::values;
use files::{Kind, without_bom};
use zeroize::Zeroizing;

/// The bytes of a file that may spell them in hex, as `pvmfw-guest --hex` does for a console.
pub fn read(kind: Kind, path: &Path) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let file = kind.read_secret(path)?;
    let text = without_bom(&file);
    let spelled = str::from_utf8(&text).ok().and_then(|text| values::bytes(text).ok());
    Ok(spelled.map_or(file, |bytes| Zeroizing::new(bytes.into())))
}

/// Whether the file is a CBOR array, and so not a handover.
pub fn is_exported(file: &[u8]) -> bool {
    matches!(file, [0x80..=0x9f, ..])
}

pub fn parse(file: &[u8]) -> Result<Chain<'_>, Error> {
    if is_exported(file) {
        Chain::verify(file)
    } else {
        Ok(Handover::verify(file)?.chain().clone())
    }
}

/// Parses what a verifier trusts: a root key, or a device's chain, exported or in a handover.
pub fn parse_anchor(file: &[u8]) -> Result<Anchor<'_>, Error> {
    match (PublicKey::parse(file), parse(file)) {
        (Ok(key), _) => Ok(Anchor::RootKey(key)),
        (_, Ok(chain)) => Ok(Anchor::Device(chain)),
        (_, Err(error)) if is_exported(file) => Err(error),
        (Err(error), _) => Err(error),
    }
}
