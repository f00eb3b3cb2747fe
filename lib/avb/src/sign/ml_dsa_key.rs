//! ML-DSA keys: their forms in PKCS#8 and in certificates, as RFC 9881 has them, and in AVB.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;

use ml_dsa_levels::{KeyPair, Level};
use rsa::pkcs8::der::Decode;
use rsa::pkcs8::der::asn1::OctetStringRef;
use rsa::pkcs8::der::zeroize::Zeroizing;
use rsa::pkcs8::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};
use rsa::pkcs8::{LineEnding, ObjectIdentifier, PrivateKeyInfoRef, SecretDocument};

use super::Error;

type Seed = [u8; 32];

/// The start of a private key that is only its seed.
const SEED_HEADER: [u8; 2] = [0x80, size_of::<Seed>() as u8];

pub(super) struct PrivateKey {
    pair: KeyPair,
    /// What PKCS#8 holds: the seed, alone or with the expanded key.
    stored: Zeroizing<Vec<u8>>,
}

impl PrivateKey {
    pub fn generate(level: Level) -> Result<Self, Error> {
        let mut stored = Zeroizing::new([&SEED_HEADER[..], &Seed::default()].concat());
        getrandom::fill(&mut stored[SEED_HEADER.len()..]).map_err(failed)?;
        Self::new(level, &stored)
    }

    /// Returns `None` unless `der` is PKCS#8, and names ML-DSA-65 or ML-DSA-87.
    pub fn from_pkcs8(der: &[u8]) -> Option<Result<Self, Error>> {
        let info = PrivateKeyInfoRef::from_der(der).ok()?;
        Some(Self::new(level_of(info.algorithm)?, info.private_key.as_bytes()))
    }

    /// Only a seed is sure to give a whole key, so an expanded key is never used by itself.
    fn new(level: Level, stored: &[u8]) -> Result<Self, Error> {
        let from_seed = |seed: &[u8]| Some(KeyPair::from_seed(level, seed.try_into().ok()?));
        let pair = if let Some(seed) = stored.strip_prefix(&SEED_HEADER) {
            from_seed(seed)
        } else if let Ok([seed, expanded]) = Vec::<&OctetStringRef>::from_der(stored).as_deref() {
            // Another program may use the other half, so the two must be one key.
            from_seed(seed.as_bytes()).filter(|pair| pair.private() == expanded.as_bytes())
        } else if <&OctetStringRef>::from_der(stored).is_ok() {
            return Err(Error::Container(
                "an ML-DSA key without its seed; give its public key, and sign through a helper",
            ));
        } else {
            None
        };
        let pair = pair.ok_or(Error::DamagedMlDsaKey)?;
        Ok(Self { pair, stored: Zeroizing::new(stored.into()) })
    }

    pub fn to_pem(&self) -> Result<Zeroizing<String>, Error> {
        let algorithm = AlgorithmIdentifierRef { oid: oid(self.pair.level()), parameters: None };
        let info =
            PrivateKeyInfoRef::new(algorithm, OctetStringRef::new(&self.stored).map_err(failed)?);
        let der = SecretDocument::encode_msg(&info).map_err(failed)?;
        der.to_pem("PRIVATE KEY", LineEnding::LF).map_err(failed)
    }

    /// The public half, in AVB's format.
    pub fn public_key(&self) -> Vec<u8> {
        encode(self.pair.public())
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.pair.sign(message).ok_or_else(|| failed("no attempt gave a signature"))
    }
}

/// The key in AVB's format. Returns `None` unless `der` is an SPKI, and names ML-DSA-65 or
/// ML-DSA-87.
pub(super) fn from_spki(der: &[u8]) -> Option<Result<Vec<u8>, Error>> {
    let info = SubjectPublicKeyInfoRef::from_der(der).ok()?;
    let size = level_of(info.algorithm)?.key_size();
    let key = info.subject_public_key.as_bytes().filter(|key| key.len() == size);
    Some(key.map(encode).ok_or(Error::DamagedMlDsaKey))
}

fn level_of(algorithm: AlgorithmIdentifierRef<'_>) -> Option<Level> {
    [Level::MlDsa65, Level::MlDsa87].into_iter().find(|&level| oid(level) == algorithm.oid)
}

fn oid(level: Level) -> ObjectIdentifier {
    match level {
        Level::MlDsa65 => const { ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.18") },
        Level::MlDsa87 => const { ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.19") },
    }
}

/// A key in AVB's format: its size in bytes, then the key.
fn encode(key: &[u8]) -> Vec<u8> {
    [&(key.len() as u32).to_be_bytes(), key].concat()
}

fn failed(error: impl fmt::Display) -> Error {
    Error::MlDsa(error.to_string())
}
