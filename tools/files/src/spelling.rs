//! Bytes that a file spells as text: in hex, as `pvmfw-guest --hex` prints them, or in base64.

use base64ct::{Base64Unpadded, Base64UrlUnpadded, Encoding};
use zeroize::Zeroizing;

use crate::content::{Content, Family};
use crate::without_bom;

/// The sizes of a stage's signature: Ed25519's and P-256's, P-384's, ML-DSA-65's and ML-DSA-87's.
pub const SIGNATURE_SIZES: [usize; 4] = [64, 96, 3309, 4627];

/// The bytes that `file` spells, if it is hex or base64.
pub fn decode(file: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let text = without_bom(file);
    let text = str::from_utf8(&text).ok()?;
    let hex = from_hex(text).ok().filter(|it| !it.is_empty());
    hex.or_else(|| from_base64(text)).or_else(|| from_base64_lines(text))
}

/// Several items, each on a line of its own and with its own padding.
fn from_base64_lines(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut all = Zeroizing::new(Vec::with_capacity(text.len()));
    for line in text.split_whitespace() {
        all.extend_from_slice(&from_base64(line)?);
    }
    Some(all).filter(|it| !it.is_empty())
}

/// Bytes in hex, as `xxd -p` or `openssl` print them too.
pub fn from_hex(text: &str) -> Result<Zeroizing<Vec<u8>>, hex::FromHexError> {
    let digits = join(text.split(|c: char| c.is_whitespace() || c == ':'), text.len());
    let digits = digits.strip_prefix("0x").or(digits.strip_prefix("0X")).unwrap_or(&digits);
    let mut bytes = Zeroizing::new(vec![0; digits.len() / 2]);
    hex::decode_to_slice(digits, &mut bytes)?;
    Ok(bytes)
}

/// Many a word is base64 too, so this demands a result that is of some use.
pub fn from_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let digits = join(text.split_whitespace(), text.len());
    let digits = digits.trim_end_matches('=');
    let bytes =
        Base64Unpadded::decode_vec(digits).or_else(|_| Base64UrlUnpadded::decode_vec(digits));
    Some(Zeroizing::new(bytes.ok()?)).filter(|bytes| {
        !matches!(Content::of(bytes).family, Family::Unknown | Family::Text | Family::Empty)
            || SIGNATURE_SIZES.contains(&bytes.len())
    })
}

/// One allocation of `most` bytes, so that growth leaves no copy of a secret.
fn join<'a>(parts: impl Iterator<Item = &'a str>, most: usize) -> Zeroizing<String> {
    let mut all = Zeroizing::new(String::with_capacity(most));
    all.extend(parts);
    all
}
