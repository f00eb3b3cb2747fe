//! RSA keys, and their form in AVB.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;

use crypto_bigint::BoxedUint;
use rsa::pkcs8::der::zeroize::Zeroizing;
use rsa::pkcs8::{EncodePrivateKey, LineEnding};
use rsa::sha2::{Sha256, Sha512};
use rsa::traits::PublicKeyParts;
use zerocopy::IntoBytes;

use super::{Error, key_file};
use crate::key::KEY_SIZES;
use crate::layout::KeyHeader;
use crate::{HashAlgorithm, PublicKey};

/// An RSA private key of a size and an exponent that AVB allows.
pub struct SigningKey {
    private: rsa::PrivateKey,
    public: Vec<u8>,
}

impl SigningKey {
    /// Makes a key of 2048, 4096 or 8192 bits from the system's entropy.
    pub fn generate(bits: u32) -> Result<Self, Error> {
        check_size(bits)?;
        Self::new(rsa::PrivateKey::new(&mut getrandom::SysRng, bits as usize).map_err(failed)?)
    }

    /// Reads a PKCS#8 or PKCS#1 key, in PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        match key_file::private(file) {
            Some(private) => Self::new(private),
            None => Err(read_public_key(file).err().unwrap_or(Error::NotPrivate)),
        }
    }

    fn new(private: rsa::PrivateKey) -> Result<Self, Error> {
        Ok(Self { public: encode(private.as_public_key())?, private })
    }

    /// The key as PKCS#8 in PEM.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, Error> {
        self.private.to_pkcs8_pem(LineEnding::LF).map_err(failed)
    }

    /// The public half, in AVB's format.
    pub fn public_key(&self) -> &[u8] {
        &self.public
    }

    /// Signs a digest, by RSASSA-PKCS1-v1_5.
    pub fn sign(&self, hash: HashAlgorithm, digest: &[u8]) -> Result<Vec<u8>, Error> {
        match hash {
            HashAlgorithm::Sha256 => self.private.pkcs1v15_sign_prehash::<Sha256>(digest),
            HashAlgorithm::Sha512 => self.private.pkcs1v15_sign_prehash::<Sha512>(digest),
        }
        .map_err(failed)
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
    if let Ok(key) = PublicKey::parse(file) {
        // Keys are compared as bytes, so one with damaged precomputed numbers would match nothing.
        let modulus = &file[size_of::<KeyHeader>()..][..key.bits() as usize / 8];
        let encoded = encode_modulus(&BoxedUint::from_be_slice_vartime(modulus))?;
        let damaged = Error::Format(crate::Error::Malformed("key"));
        return if encoded == file { Ok(encoded) } else { Err(damaged) };
    }
    encode(&key_file::public(file)?)
}

fn encode(key: &rsa::PublicKey) -> Result<Vec<u8>, Error> {
    if *key.e().to_be_bytes_trimmed_vartime() != [1, 0, 1] {
        return Err(Error::Exponent);
    }
    encode_modulus(key.n())
}

/// A key in AVB's format: the bit count, -1/n mod 2^32, n, and R^2 mod n for R = 2^bits.
fn encode_modulus(n: &BoxedUint) -> Result<Vec<u8>, Error> {
    let bits = n.bit_width();
    check_size(bits)?;
    let bytes = n.to_be_bytes_trimmed_vartime();
    let n = BoxedUint::from_be_slice_truncated(&bytes, bits).to_odd().into_option();
    let params = crypto_bigint::modular::BoxedMontyParams::new_vartime(n.ok_or(Error::NotAKey)?);
    // The inverse modulo a whole limb is also the inverse modulo 2^32.
    let negated_inverse = params.as_ref().mod_neg_inv().0 as u32;
    let header = KeyHeader { bits: bits.into(), negated_inverse: negated_inverse.into() };
    Ok([header.as_bytes(), &bytes, &params.as_ref().r2().to_be_bytes()].concat())
}

fn check_size(bits: u32) -> Result<(), crate::Error> {
    if KEY_SIZES.contains(&bits) { Ok(()) } else { Err(crate::Error::KeySize(bits)) }
}

fn failed(error: impl fmt::Display) -> Error {
    Error::Rsa(error.to_string())
}
