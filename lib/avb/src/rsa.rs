//! RSA verification, by RSASSA-PKCS1-v1_5 with the exponent 65537.

use alloc::vec::Vec;

use crypto_bigint::modular::{FixedMontyForm, FixedMontyParams};
use crypto_bigint::{Odd, U4096, U8192, Uint, Word};

use crate::HashAlgorithm;

/// The expected block is built and compared whole, so nothing is parsed.
pub(crate) fn verifies(
    modulus: &[u8],
    hash: HashAlgorithm,
    digest: &[u8],
    signature: &[u8],
) -> bool {
    if signature.len() != modulus.len() || signature >= modulus {
        return false;
    }
    let block = match modulus.len() {
        ..=U4096::BYTES => raise::<{ U4096::LIMBS }>(signature, modulus),
        _ => raise::<{ U8192::LIMBS }>(signature, modulus),
    };
    block == Some(pad(modulus, hash, digest))
}

/// The block that raw RSA turns into a signature of `digest`.
pub(crate) fn pad(modulus: &[u8], hash: HashAlgorithm, digest: &[u8]) -> Vec<u8> {
    let tail = [&[0], hash.digest_info(), digest].concat();
    let mut block = alloc::vec![0, 1];
    // A digest that leaves no room for the padding gives a block that is too long to match.
    block.resize(modulus.len().saturating_sub(tail.len()).max(10), 0xff);
    block.extend(tail);
    block
}

/// `base` to the power of 65537, modulo `modulus`. Two fixed sizes take less code than boxed
/// numbers, which bring every kind of multiplication.
#[inline(never)]
fn raise<const LIMBS: usize>(base: &[u8], modulus: &[u8]) -> Option<Vec<u8>> {
    let parameters =
        FixedMontyParams::new_vartime(Odd::new(number::<LIMBS>(modulus)).into_option()?);
    let base = number(base);
    let mut power = FixedMontyForm::new(&base, &parameters);
    // The last factor is not converted to Montgomery's form, so the product comes out of that form.
    let plain = FixedMontyForm::from_montgomery(base, &parameters);
    for step in 0..17 {
        power = power.mul(if step < 16 { &power } else { &plain });
    }
    let bytes = power.as_montgomery().to_be_bytes();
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
