//! AVB's public key format, and RSA verification under such a key.

use alloc::string::String;
use alloc::vec::Vec;

use crypto_bigint::modular::{FixedMontyForm, FixedMontyParams};
use crypto_bigint::{Odd, U4096, U8192, Uint, Word};

use crate::layout::{Cursor, KeyHeader};
use crate::{Error, HashAlgorithm};

/// The key sizes in bits, in the order in which AVB numbers its signature algorithms.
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

    /// Checks the shape of a key. The format's two precomputed numbers, which speed up libavb's
    /// arithmetic, are never used.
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

    /// The modulus, big-endian. It alone decides which signatures the key verifies.
    pub fn modulus(&self) -> &'a [u8] {
        self.modulus
    }

    /// The size of the modulus in bits.
    pub fn bits(&self) -> u32 {
        self.bits
    }

    /// The first 16 hex digits of the key's fingerprint, by which messages name the key.
    pub fn id(&self) -> String {
        let [a, b, c, d, e, f, g, h, ..] = self.fingerprint();
        alloc::format!("{:016x}", u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }

    /// The key's SHA-256.
    pub fn fingerprint(&self) -> [u8; 32] {
        <fast_sha2::Sha256 as fast_sha2::Digest>::digest(self.bytes).into()
    }

    /// Whether this key signed `digest`, by RSASSA-PKCS1-v1_5. The expected block is built and
    /// compared whole, so nothing is parsed.
    pub fn verifies(&self, hash: HashAlgorithm, digest: &[u8], signature: &[u8]) -> bool {
        self.raise(signature) == Some(self.pad(hash, digest))
    }

    /// The block that raw RSA turns into a signature of `digest`.
    pub(crate) fn pad(&self, hash: HashAlgorithm, digest: &[u8]) -> Vec<u8> {
        let tail = [&[0], hash.digest_info(), digest].concat();
        let mut block = alloc::vec![0, 1];
        // A digest that leaves no room for the padding gives a block that is too long to match.
        block.resize(self.modulus.len().saturating_sub(tail.len()).max(10), 0xff);
        block.extend(tail);
        block
    }

    /// `signature` to the power of 65537, if it has the modulus's length and is below it.
    fn raise(&self, signature: &[u8]) -> Option<Vec<u8>> {
        if signature.len() != self.modulus.len() || signature >= self.modulus {
            return None;
        }
        match self.bits {
            ..=4096 => raise::<{ U4096::LIMBS }>(signature, self.modulus),
            _ => raise::<{ U8192::LIMBS }>(signature, self.modulus),
        }
    }
}

/// `base` to the power of 65537, modulo `modulus`. Two fixed sizes take less code than boxed
/// numbers, which bring every kind of multiplication.
#[inline(never)]
fn raise<const LIMBS: usize>(base: &[u8], modulus: &[u8]) -> Option<Vec<u8>> {
    let parameters =
        FixedMontyParams::new_vartime(Odd::new(number::<LIMBS>(modulus)).into_option()?);
    let base = FixedMontyForm::new(&number(base), &parameters);
    let mut power = base;
    for step in 0..17 {
        power = power.mul(if step < 16 { &power } else { &base });
    }
    let bytes = power.retrieve().to_be_bytes();
    bytes.get(bytes.len().checked_sub(modulus.len())?..).map(Vec::from)
}

/// The number in these big-endian bytes, which must fit `LIMBS` limbs.
fn number<const LIMBS: usize>(bytes: &[u8]) -> Uint<LIMBS> {
    let mut number = Uint::ZERO;
    for (word, bytes) in number.as_mut_words().iter_mut().zip(bytes.as_rchunks().1.iter().rev()) {
        *word = Word::from_be_bytes(*bytes);
    }
    number
}
