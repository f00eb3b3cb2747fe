//! DICE chains: in a handover, exported from one, or in a certificate request.

use std::path::Path;

use anyhow::{Context, Result};
use base64ct::{Base64Unpadded, Base64UrlUnpadded, Encoding};
use bcc_handover::{Anchor, Chain, Error, Handover, PublicKey};
use command::values;
use files::content::{Content, Family, cbor, is_padding};
use files::{Kind, entry, without_bom};
use serde_json::{Deserializer, Value};
use zeroize::Zeroizing;

/// The sizes of a stage's signature: Ed25519's and P-256's, P-384's, ML-DSA-65's and ML-DSA-87's.
pub const SIGNATURE_SIZES: [usize; 4] = [64, 96, 3309, 4627];

/// The bytes of a handover, a chain, a root key or a signature, however the file spells them. Of a
/// certificate request, that is its chain.
pub fn read(kind: Kind, argument: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let path = entry::split(argument).0;
    let file = decode(kind.read_secret(path)?, argument).with_context(|| kind.describe(path))?;
    if let Some(chain) = cbor::chain_in_request(&file) {
        note!(
            "{} is a certificate request; its chain is read, and the rest is not checked",
            path.display()
        );
        return Ok(Zeroizing::new(chain.into()));
    }
    warn_of_rest(&file, path);
    Ok(file)
}

/// Undoes hex, as `pvmfw-guest --hex` prints for a console, base64, and the JSON of Android's
/// `rkp_factory_extraction_tool`, which has one object for each request.
pub fn decode(file: Zeroizing<Vec<u8>>, argument: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let text = without_bom(&file);
    let text = str::from_utf8(&text).unwrap_or_default();
    let objects = Deserializer::from_str(text).into_iter::<Value>().map_while(Result::ok);
    let requests: Vec<_> = objects.filter_map(|it| base64(it.get("csr")?.as_str()?)).collect();
    if !requests.is_empty() {
        return entry::choose(argument, requests, "certificate requests");
    }
    let hex = values::bytes(text).ok().filter(|it| !it.is_empty());
    let spelled = hex.map(|bytes| Zeroizing::new(bytes.into())).or_else(|| base64(text));
    entry::choose(argument, vec![spelled.unwrap_or(file)], "entries")
}

/// Many a word is base64 too, so this demands a result that is of some use.
fn base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    // One allocation, so that growth leaves no copy of a secret.
    let mut digits = Zeroizing::new(String::with_capacity(text.len()));
    digits.extend(text.split_whitespace());
    let digits = digits.trim_end_matches('=');
    let bytes =
        Base64Unpadded::decode_vec(digits).or_else(|_| Base64UrlUnpadded::decode_vec(digits));
    Some(Zeroizing::new(bytes.ok()?)).filter(|bytes| {
        !matches!(Content::of(bytes).family, Family::Unknown | Family::Text | Family::Empty)
            || SIGNATURE_SIZES.contains(&bytes.len())
    })
}

/// Warns of bytes behind a handover, a chain or a root key, which the readers would ignore.
pub fn warn_of_rest(file: &[u8], path: &Path) {
    let (size, what) = match Content::of(file).family {
        Family::Handover => (Handover::verify(file).ok().map(|it| it.size()), "handover"),
        Family::Chain => (cbor::item_size(file), "chain"),
        Family::RootKey => (cbor::item_size(file), "key"),
        _ => return,
    };
    if let Some(rest) = size.and_then(|size| file.get(size..))
        && !is_padding(rest.trim_ascii())
    {
        warning!("{}: {} bytes behind the {what} are not read", path.display(), rest.len());
    }
}

/// A better error than the reader's, if the file, however it is spelled, is not what is wanted.
pub fn explain(
    kind: Kind,
    argument: &Path,
    want: files::Want,
    error: anyhow::Error,
) -> anyhow::Error {
    let path = entry::split(argument).0;
    // A pipe cannot be read a second time.
    let file = path.is_file().then(|| kind.read_secret(path).ok()).flatten();
    let content = match file.map(|file| decode(file, argument)) {
        Some(Ok(bytes)) => Some(Content::of(&bytes)),
        Some(Err(_)) => None,
        None => Content::at(path),
    };
    want.explain(&kind.describe(path), content, error)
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
