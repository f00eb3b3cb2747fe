//! DICE's files, which are CBOR and have no magic.

use bcc_handover::{Handover, PublicKey};
use ciborium::Value;

use super::{Content, Family};

pub(super) fn recognise(head: &[u8]) -> Option<Content> {
    let (family, name) = match head {
        _ if PublicKey::parse(head).is_ok() => (Family::RootKey, "a DICE root key"),
        _ if is_handover(head) => (Family::Handover, "a DICE handover"),
        _ if is_chain(head) => (Family::Chain, "a DICE chain without secrets"),
        _ if chain_in_request(head).is_some() => (Family::Request, "a certificate request"),
        _ if is_encrypted_request(head) => (
            Family::Other,
            "a certificate request of Android 12 or 13, whose chain is encrypted to the server",
        ),
        _ => return None,
    };
    Some(Content::new(family, name))
}

/// A damaged handover counts too, if it starts as a CBOR map with one of its two 32-byte secrets.
pub fn is_handover(file: &[u8]) -> bool {
    matches!(file, [0xa2..=0xb7 | 0xbf, 1 | 2, 0x58, 32, ..]) || Handover::verify(file).is_ok()
}

/// Whether the file is a CBOR array that starts with a COSE key, as an exported chain is.
pub fn is_chain(file: &[u8]) -> bool {
    matches!(file, [0x82..=0x97 | 0x9f, rest @ ..] | [0x98, _, rest @ ..] if PublicKey::parse(rest).is_ok())
}

/// The bytes of the chain in one of Android's certificate requests.
///
/// A device's request is `[1, certificates, chain, signed data]`, to which the factory's tool adds a
/// fifth member. A VM's is `[chain, signed data]`, with each in a byte string.
pub fn chain_in_request(file: &[u8]) -> Option<&[u8]> {
    let rest = match file {
        [0x84 | 0x85 | 0x9f, 0x01, rest @ ..] if matches!(rest, [0xa0..=0xbf, ..]) => {
            &rest[item_size(rest)?..]
        }
        [0x82, 0x58, _, rest @ ..] | [0x82, 0x59, _, _, rest @ ..] => rest,
        _ => return None,
    };
    // A chain that is cut short has no size, and its reader says so.
    is_chain(rest).then(|| &rest[..item_size(rest).unwrap_or(rest.len())])
}

/// `[device information, challenge, encrypted data, keys]`
fn is_encrypted_request(file: &[u8]) -> bool {
    use Value::{Array, Bytes};
    file.starts_with(&[0x84, 0x82])
        && matches!(item(&mut &*file), Some(Array(it)) if matches!(it[..], [_, Bytes(_), Array(_), Array(_)]))
}

/// The size of the CBOR item at the start of `bytes`.
pub fn item_size(bytes: &[u8]) -> Option<usize> {
    let mut rest = bytes;
    item(&mut rest).map(|_| bytes.len() - rest.len())
}

fn item(bytes: &mut &[u8]) -> Option<Value> {
    ciborium::de::from_reader_with_recursion_limit(bytes, 2 * bcc_handover::MAX_NESTING).ok()
}

/// Whether this byte may stand between items that are joined end to end.
pub fn is_gap(byte: u8) -> bool {
    matches!(byte, 0 | 0xff) || byte.is_ascii_whitespace()
}
