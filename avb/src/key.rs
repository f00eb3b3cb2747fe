//! AVB's public key format, and RSA verification under such a key.

use alloc::vec;
use alloc::vec::Vec;

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Odd};

use crate::layout::{Cursor, KeyHeader};
use crate::{Error, HashAlgorithm};

/// In the order in which the signature algorithms number them.
pub(crate) const KEY_SIZES: [u32; 3] = [2048, 4096, 8192];

/// An RSA key in AVB's format, as `avbtool extract_public_key` writes it. The exponent is 65537.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey<'a> {
    bytes: &'a [u8],
    modulus: &'a [u8],
    bits: u32,
}

impl<'a> PublicKey<'a> {
    /// The size of the largest key, which has 8192 bits.
    pub const MAX_SIZE: usize = size_of::<KeyHeader>() + 2 * 1024;

    /// Checks the shape of a key. Its two precomputed numbers are never used.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut cursor = Cursor { rest: bytes, name: "key" };
        let bits = cursor.read::<KeyHeader>()?.bits.get();
        if !KEY_SIZES.contains(&bits) {
            return Err(Error::KeySize(bits));
        }
        let modulus = cursor.take(bits / 8)?;
        match modulus {
            [0x80..=0xff, .., last] if last % 2 == 1 && cursor.rest.len() == modulus.len() => {
                Ok(Self { bytes, modulus, bits })
            }
            _ => Err(Error::Malformed("key")),
        }
    }

    /// The key as it was given.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The size of the modulus.
    pub fn bits(&self) -> u32 {
        self.bits
    }

    /// The key's SHA-256, by which messages name it.
    pub fn fingerprint(&self) -> [u8; 32] {
        <fast_sha2::Sha256 as fast_sha2::Digest>::digest(self.bytes).into()
    }

    /// Whether this key signed `digest`, by RSASSA-PKCS1-v1_5. The expected block is built and compared
    /// whole, so nothing is parsed.
    pub fn verifies(&self, hash: HashAlgorithm, digest: &[u8], signature: &[u8]) -> bool {
        self.raise(signature) == Some(self.pad(hash, digest))
    }

    /// The block that raw RSA turns into a signature of `digest`.
    pub(crate) fn pad(&self, hash: HashAlgorithm, digest: &[u8]) -> Vec<u8> {
        let tail = [&[0], hash.digest_info(), digest].concat();
        let mut block = vec![0, 1];
        block.resize(self.modulus.len() - tail.len(), 0xff);
        block.extend(tail);
        block
    }

    /// `signature` to the power of 65537, if it has the modulus's length and is below it.
    fn raise(&self, signature: &[u8]) -> Option<Vec<u8>> {
        if signature.len() != self.modulus.len() || signature >= self.modulus {
            return None;
        }
        let number = |bytes: &[u8]| BoxedUint::from_be_slice(bytes, self.bits).ok();
        let modulus = BoxedMontyParams::new_vartime(Odd::new(number(self.modulus)?).into_option()?);
        let base = BoxedMontyForm::new(number(signature)?, &modulus);
        let power = (0..16).fold(base.clone(), |power, _| power.square()).mul(&base);
        Some(power.retrieve().to_be_bytes().into_vec())
    }
}
