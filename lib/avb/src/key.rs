//! AVB's formats for public keys.

use alloc::string::String;
use core::fmt;

use zerocopy::big_endian::U32;

use crate::layout::Cursor;
use crate::{Error, HashAlgorithm, rsa};

/// The sizes of RSA keys in bits.
pub(crate) const KEY_SIZES: [u32; 3] = [2048, 4096, 8192];
/// The sizes of ML-DSA keys in bytes, as FIPS 204 encodes them.
const ML_DSA_65_SIZE: u32 = 1952;
const ML_DSA_87_SIZE: u32 = 2592;

/// A key's algorithm and size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyKind {
    /// RSA with this many bits, and the exponent 65537.
    Rsa(u32),
    /// ML-DSA-65 of FIPS 204.
    MlDsa65,
    /// ML-DSA-87 of FIPS 204.
    MlDsa87,
}

impl KeyKind {
    /// Whether it is RSA, which every version of AVB has.
    pub fn is_rsa(self) -> bool {
        matches!(self, Self::Rsa(_))
    }

    #[cfg(feature = "ml-dsa")]
    pub(crate) fn level(self) -> Option<ml_dsa_levels::Level> {
        match self {
            Self::Rsa(_) => None,
            Self::MlDsa65 => Some(ml_dsa_levels::Level::MlDsa65),
            Self::MlDsa87 => Some(ml_dsa_levels::Level::MlDsa87),
        }
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa(bits) => write!(f, "RSA-{bits}"),
            Self::MlDsa65 => f.write_str("ML-DSA-65"),
            Self::MlDsa87 => f.write_str("ML-DSA-87"),
        }
    }
}

/// A key in AVB's format, as `avbtool extract_public_key` writes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey<'a> {
    bytes: &'a [u8],
    essence: &'a [u8],
    kind: KeyKind,
}

impl<'a> PublicKey<'a> {
    /// The size of the largest key, which is ML-DSA-87's.
    pub const MAX_SIZE: usize = size_of::<U32>() + ML_DSA_87_SIZE as usize;

    /// Checks the shape of a key. Its first number tells the kind: an RSA key starts with its size
    /// in bits, and an ML-DSA key with its size in bytes. An RSA key's two precomputed numbers,
    /// which speed up libavb's arithmetic, are never used.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut cursor = Cursor { rest: bytes, name: "key" };
        let size = cursor.read::<U32>()?.get();
        let kind = match size {
            ML_DSA_65_SIZE => KeyKind::MlDsa65,
            ML_DSA_87_SIZE => KeyKind::MlDsa87,
            _ => KeyKind::Rsa(size),
        };
        let essence = if kind.is_rsa() { modulus(size, &mut cursor) } else { cursor.take(size) }?;
        if cursor.rest.is_empty() { Ok(Self { bytes, essence, kind }) } else { Err(MALFORMED) }
    }

    /// The key as it was given.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The key's algorithm and size.
    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The part that alone decides which signatures the key verifies: an RSA key's modulus,
    /// big-endian, or an ML-DSA key as FIPS 204 encodes it.
    pub fn modulus(&self) -> &'a [u8] {
        self.essence
    }

    /// The size of [that part](Self::modulus) in bits.
    pub fn bits(&self) -> u32 {
        (self.essence.len() as u32).saturating_mul(8)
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

    /// Whether this is an RSA key that signed `digest`, by RSASSA-PKCS1-v1_5.
    pub fn verifies(&self, hash: HashAlgorithm, digest: &[u8], signature: &[u8]) -> bool {
        self.kind.is_rsa() && rsa::verifies(self.essence, hash, digest, signature)
    }

    /// Whether this is an ML-DSA key that signed `message`.
    #[cfg(feature = "ml-dsa")]
    pub(crate) fn verifies_ml_dsa(&self, message: &[u8], signature: &[u8]) -> bool {
        self.kind.level().is_some_and(|level| level.verifies(self.essence, message, signature))
    }
}

const MALFORMED: Error = Error::Malformed("key");

/// Reads what follows an RSA key's size: a precomputed word, the modulus, and a precomputed number.
fn modulus<'a>(bits: u32, cursor: &mut Cursor<'a>) -> Result<&'a [u8], Error> {
    cursor.read::<U32>()?;
    if !KEY_SIZES.contains(&bits) {
        return Err(Error::KeySize(bits));
    }
    let modulus = cursor.take(bits / 8)?;
    cursor.take(bits / 8).or(Err(MALFORMED))?;
    matches!(modulus, [0x80..=0xff, .., last] if last % 2 == 1).then_some(modulus).ok_or(MALFORMED)
}
