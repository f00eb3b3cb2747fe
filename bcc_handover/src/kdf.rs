//! The profile's hash and key derivation.

use hkdf::{Hkdf, SimpleHkdf};
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

use crate::Hash;

/// SHA-512 of the parts, joined. Versioned sealing takes up to 1023 of these.
pub(crate) fn hash(parts: &[&[u8]]) -> Hash {
    parts.iter().fold(fast_sha2::Sha512::new(), Digest::chain_update).finalize().into()
}

/// HKDF-SHA-512.
pub(crate) fn kdf<const N: usize>(key: &[u8], salt: &Hash, info: &str) -> Zeroizing<[u8; N]> {
    const { assert!(N <= 255 * 64, "HKDF fails only for an output longer than this") };
    let mut output = Zeroizing::new([0; N]);
    let _ = Hkdf::<Sha512>::new(Some(salt), key).expand(info.as_bytes(), &mut *output);
    output
}

/// HKDF-SHA-512 on the CPU's instructions, which leaves the key's traces on the stack. It is for the
/// firmware, which counts its instructions and wipes its stack.
pub(crate) fn fast_kdf(key: &[u8], salt: &Hash, info: &str) -> Zeroizing<Hash> {
    let mut output = Zeroizing::new([0; 64]);
    let _ =
        SimpleHkdf::<fast_sha2::Sha512>::new(Some(salt), key).expand(info.as_bytes(), &mut *output);
    output
}
