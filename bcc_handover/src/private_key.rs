//! The key pair that belongs to a CDI.

use alloc::vec::Vec;

use ed25519_dalek::Signer;
use fast_sha2::Sha512;
use hmac::{KeyInit, Mac, SimpleHmac};
#[cfg(feature = "ml-dsa")]
use ml_dsa_levels::{KeyPair, Level};
use nist_ecdsa::Curve;
use zeroize::Zeroizing;

use crate::kdf::kdf;
use crate::public_key::Point;
use crate::{Algorithm, Cdi, Hash, PublicKey};

const ASYM_SALT: Hash = [
    0x63, 0xb6, 0xa0, 0x4d, 0x2c, 0x07, 0x7f, 0xc1, 0x0f, 0x63, 0x9f, 0x21, 0xda, 0x79, 0x38, 0x44,
    0x35, 0x6c, 0xc2, 0xb0, 0xb4, 0x41, 0xb3, 0xa7, 0x71, 0x24, 0x03, 0x5c, 0x03, 0xf8, 0xe1, 0xbe,
    0x60, 0x35, 0xd3, 0x1f, 0x28, 0x28, 0x21, 0xa7, 0x45, 0x0a, 0x02, 0x22, 0x2a, 0xb1, 0xb3, 0xcf,
    0xf1, 0x67, 0x9b, 0x05, 0xab, 0x1c, 0xa5, 0xd1, 0xaf, 0xfb, 0x78, 0x9c, 0xcd, 0x2b, 0x0b, 0x3b,
];

pub(crate) enum PrivateKey {
    Ed25519(ed25519_dalek::SigningKey),
    Ecdsa(nist_ecdsa::PrivateKey),
    #[cfg(feature = "ml-dsa")]
    MlDsa(KeyPair),
}

impl PrivateKey {
    pub fn derive(cdi_attest: &Cdi, algorithm: Algorithm) -> Self {
        let seed = kdf::<32>(cdi_attest, &ASYM_SALT, "Key Pair");
        match algorithm {
            Algorithm::Ed25519 => Self::Ed25519(ed25519_dalek::SigningKey::from_bytes(&seed)),
            Algorithm::P256 => Self::Ecdsa(first_scalar(&seed, Curve::P256)),
            Algorithm::P384 => Self::Ecdsa(first_scalar(&seed, Curve::P384)),
            #[cfg(feature = "ml-dsa")]
            Algorithm::MlDsa65 => Self::MlDsa(KeyPair::from_seed(Level::MlDsa65, &seed)),
            #[cfg(feature = "ml-dsa")]
            Algorithm::MlDsa87 => Self::MlDsa(KeyPair::from_seed(Level::MlDsa87, &seed)),
        }
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(match self {
            Self::Ed25519(key) => Point::Ed25519(key.verifying_key()),
            Self::Ecdsa(key) => Point::Ecdsa(key.public_key()),
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa(pair) => Point::MlDsa(pair.level(), pair.public().into()),
        })
    }

    /// Signs deterministically: ECDSA takes its nonce as RFC 6979 says.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Ed25519(key) => key.sign(message).to_bytes().to_vec(),
            Self::Ecdsa(key) => key.sign(message),
            // Signing all but never fails, and an empty signature never verifies.
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa(pair) => pair.sign(message).unwrap_or_default(),
        }
    }
}

/// Draws candidates as open-dice does until one is below the curve's order, which
/// all but one in 2^32 are.
fn first_scalar(seed: &[u8; 32], curve: Curve) -> nist_ecdsa::PrivateKey {
    let mut k = Zeroizing::new([0; 64]);
    let mut v = Zeroizing::new([1; 64]);
    *k = hmac(&k, &[&*v, &[0], seed]);
    *v = hmac(&k, &[&*v]);
    *k = hmac(&k, &[&*v, &[1], seed]);
    loop {
        *v = hmac(&k, &[&*v]);
        *v = hmac(&k, &[&*v]);
        if let Some(key) = nist_ecdsa::PrivateKey::new(curve, &v) {
            return key;
        }
        *k = hmac(&k, &[&*v, &[0]]);
    }
}

fn hmac(key: &Hash, parts: &[&[u8]]) -> Hash {
    // HMAC pads a short key with zeroes to the hash's block. A whole block cannot be refused.
    let mut block = Zeroizing::new([0; 128]);
    block[..64].copy_from_slice(key);
    let mac = SimpleHmac::<Sha512>::new((&*block).into());
    parts.iter().fold(mac, Mac::chain_update).finalize().into_bytes().into()
}
