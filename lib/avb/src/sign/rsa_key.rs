//! RSA keys, and their form in AVB.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt;

use crypto_bigint::BoxedUint;
use rsa::traits::PublicKeyParts;

use super::Error;
use crate::key::KEY_SIZES;

pub(super) fn encode(key: &rsa::PublicKey) -> Result<Vec<u8>, Error> {
    if *key.e().to_be_bytes_trimmed_vartime() != [1, 0, 1] {
        return Err(Error::Exponent);
    }
    encode_modulus(key.n())
}

/// A key in AVB's format: the bit count, -1/n mod 2^32, n, and R^2 mod n for R = 2^bits.
pub(super) fn encode_modulus(n: &BoxedUint) -> Result<Vec<u8>, Error> {
    let bits = n.bit_width();
    check_size(bits)?;
    let bytes = n.to_be_bytes_trimmed_vartime();
    let n = BoxedUint::from_be_slice_truncated(&bytes, bits).to_odd().into_option();
    let params = crypto_bigint::modular::BoxedMontyParams::new_vartime(n.ok_or(Error::NotAKey)?);
    // The inverse modulo a whole limb is also the inverse modulo 2^32.
    let negated_inverse = params.as_ref().mod_neg_inv().0 as u32;
    let header = [bits, negated_inverse].map(u32::to_be_bytes);
    Ok([header.as_flattened(), &bytes, &params.as_ref().r2().to_be_bytes()].concat())
}

pub(super) fn check_size(bits: u32) -> Result<(), crate::Error> {
    if KEY_SIZES.contains(&bits) { Ok(()) } else { Err(crate::Error::KeySize(bits)) }
}

pub(super) fn failed(error: impl fmt::Display) -> Error {
    Error::Rsa(error.to_string())
}
