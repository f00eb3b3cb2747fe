//! The profile's hash and key derivation.

use fast_sha2::{Digest, Sha512};
use hkdf::SimpleHkdf;
use zeroize::Zeroizing;

use crate::Hash;

/// SHA-512 of the parts, joined. Versioned sealing takes up to 1023 of these.
pub(crate) fn hash(parts: &[&[u8]]) -> Hash {
    parts.iter().fold(Sha512::new(), Digest::chain_update).finalize().into()
}

/// HKDF-SHA-512. It leaves the key's traces on the stack, which the firmware and `pvmfw-guest` wipe.
pub(crate) fn kdf<const N: usize>(key: &[u8], salt: &Hash, info: &str) -> Zeroizing<[u8; N]> {
    const { assert!(N <= 255 * 64, "HKDF fails only for an output longer than this") };
    let mut output = Zeroizing::new([0; N]);
    let _ = SimpleHkdf::<Sha512>::new(Some(salt), key).expand(info.as_bytes(), &mut *output);
    output
}
