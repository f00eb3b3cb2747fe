//! Keys of either algorithm, as a signer has them.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crypto_bigint::BoxedUint;
use ml_dsa_levels::Level;
use rsa::pkcs8::der::zeroize::Zeroizing;
use rsa::pkcs8::{EncodePrivateKey, LineEnding};
use rsa::sha2::{Sha256, Sha512};

use super::rsa_key::{self, failed};
use super::{Error, key_file, ml_dsa_key};
use crate::{HashAlgorithm, KeyKind, PublicKey};

/// A private key that AVB allows: ML-DSA-65, ML-DSA-87, or RSA of the right size and exponent.
pub struct SigningKey {
    private: Private,
    public: Vec<u8>,
}

pub(super) enum Private {
    Rsa(rsa::PrivateKey),
    MlDsa(ml_dsa_key::PrivateKey),
}

impl Private {
    /// The public half, in AVB's format.
    pub fn public_key(&self) -> Result<Vec<u8>, Error> {
        match self {
            Self::Rsa(key) => rsa_key::encode(key.as_public_key()),
            Self::MlDsa(key) => Ok(key.public_key()),
        }
    }
}

impl SigningKey {
    /// Makes an RSA key of 2048, 4096 or 8192 bits from the system's entropy.
    pub fn generate(bits: u32) -> Result<Self, Error> {
        rsa_key::check_size(bits)?;
        let key = rsa::PrivateKey::new(&mut getrandom::SysRng, bits as usize).map_err(failed)?;
        Self::new(Private::Rsa(key))
    }

    /// Makes a key of any kind from the system's entropy.
    pub fn generate_kind(kind: KeyKind) -> Result<Self, Error> {
        let level = match kind {
            KeyKind::Rsa(bits) => return Self::generate(bits),
            KeyKind::MlDsa65 => Level::MlDsa65,
            KeyKind::MlDsa87 => Level::MlDsa87,
        };
        Self::new(Private::MlDsa(ml_dsa_key::PrivateKey::generate(level)?))
    }

    /// Reads a PKCS#8 or PKCS#1 key, in PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        match key_file::private(file) {
            Some(private) => Self::new(private?),
            None => Err(read_public_key(file).err().unwrap_or(Error::NotPrivate)),
        }
    }

    fn new(private: Private) -> Result<Self, Error> {
        Ok(Self { public: private.public_key()?, private })
    }

    /// The key as PKCS#8 in PEM.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, Error> {
        match &self.private {
            Private::Rsa(key) => key.to_pkcs8_pem(LineEnding::LF).map_err(failed),
            Private::MlDsa(key) => key.to_pem(),
        }
    }

    /// The public half, in AVB's format.
    pub fn public_key(&self) -> &[u8] {
        &self.public
    }

    /// Signs a digest, by RSASSA-PKCS1-v1_5. An ML-DSA key cannot.
    pub fn sign(&self, hash: HashAlgorithm, digest: &[u8]) -> Result<Vec<u8>, Error> {
        let Private::Rsa(key) = &self.private else { return Err(Error::RsaOnly) };
        match hash {
            HashAlgorithm::Sha256 => key.pkcs1v15_sign_prehash::<Sha256>(digest),
            HashAlgorithm::Sha512 => key.pkcs1v15_sign_prehash::<Sha512>(digest),
        }
        .map_err(failed)
    }

    /// Signs `message` itself with ML-DSA, or its `hash` with RSA.
    pub(super) fn sign_message(
        &self,
        hash: HashAlgorithm,
        message: &[u8],
    ) -> Result<Vec<u8>, Error> {
        match &self.private {
            Private::Rsa(_) => self.sign(hash, &hash.digest(message, &[])),
            Private::MlDsa(key) => key.sign(message),
        }
    }
}

/// Leaves the key out.
impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").finish_non_exhaustive()
    }
}

/// The public key in a file, in AVB's format. The file may be in that format already, or hold a
/// private key, a public one (SPKI or PKCS#1) or an X.509 certificate, in PEM or DER. A certificate
/// is only a wrapper here: its issuer and its dates are not looked at.
pub fn read_public_key(file: &[u8]) -> Result<Vec<u8>, Error> {
    let Ok(key) = PublicKey::parse(file) else { return key_file::public(file) };
    // Keys are compared as bytes, so one with damaged precomputed numbers would match nothing.
    let modulus = || BoxedUint::from_be_slice_vartime(key.modulus());
    if key.kind().is_rsa() && rsa_key::encode_modulus(&modulus())? != file {
        return Err(Error::Format(crate::Error::Malformed("key")));
    }
    Ok(file.into())
}
