//! An RSA key that signs in microseconds, so that every input can get past a signature. Its modulus
//! is the product of 64 small primes, which no verifier can tell.

use std::sync::LazyLock;

use avb::sign::{Builder, Error, read_public_key};
use avb::{Claims, HashAlgorithm, Hasher, PublicKey};

use crate::input::{array, put};

const EXPONENT: u64 = 65537;

/// A number of 2048 bits, with its lowest word first.
type Number = [u32; 64];

struct Factor {
    prime: u64,
    private_exponent: u64,
    /// The product of the primes before this one, and its inverse modulo this one.
    before: Number,
    inverse: u64,
}

static KEY: LazyLock<(Vec<Factor>, Vec<u8>)> = LazyLock::new(|| {
    let is_prime = |n: &u64| (2..1 << 16).all(|divisor| !n.is_multiple_of(divisor));
    let primes = (0..1 << 32).rev().filter(is_prime).filter(|prime| prime % EXPONENT != 1);
    let (mut factors, mut product): (Vec<Factor>, Number) = (Vec::new(), [0; 64]);
    product[0] = 1;
    for prime in primes.take(64) {
        let mut multiples = (1..EXPONENT).map(|k| k * (prime - 1) + 1);
        let private_exponent = multiples.find(|it| it.is_multiple_of(EXPONENT)).unwrap() / EXPONENT;
        let inverse: u64 = power(remainder(&product, prime), prime - 2, prime);
        factors.push(Factor { prime, private_exponent, before: product, inverse });
        product = multiply_add(&product, prime, &[0; 64]);
    }
    let pkcs1 =
        [&b"\x30\x82\x01\x0a\x02\x82\x01\x01\0"[..], &bytes(&product), b"\x02\x03\x01\0\x01"];
    (factors, read_public_key(&pkcs1.concat()).unwrap())
});

fn remainder(number: &Number, prime: u64) -> u64 {
    number.iter().rev().fold(0, |rest, &word| (rest << 32 | u64::from(word)) % prime)
}

fn power(base: u64, exponent: u64, prime: u64) -> u64 {
    let step = |so_far: u64, bit: u32| {
        so_far * so_far % prime * [1, base][(exponent >> bit & 1) as usize] % prime
    };
    (0..32).rev().fold(1, step)
}

fn multiply_add(number: &Number, factor: u64, summand: &Number) -> Number {
    let mut sum: u64 = 0;
    std::array::from_fn(|at| {
        sum = (sum >> 32) + u64::from(number[at]) * factor + u64::from(summand[at]);
        sum as u32
    })
}

fn bytes(number: &Number) -> Vec<u8> {
    number.iter().rev().flat_map(|word| word.to_be_bytes()).collect()
}

/// Raw RSA, by the Chinese remainder theorem.
fn raw(block: &[u8]) -> Vec<u8> {
    let block: Number = std::array::from_fn(|at| u32::from_be_bytes(array(block, 252 - 4 * at)));
    let add = |so_far: Number, factor: &Factor| {
        let prime: u64 = factor.prime;
        let wanted: u64 = power(remainder(&block, prime), factor.private_exponent, prime);
        let lacking: u64 = (wanted + prime - remainder(&so_far, prime)) % prime;
        multiply_add(&factor.before, lacking * factor.inverse % prime, &so_far)
    };
    bytes(&KEY.0.iter().fold([0; 64], add))
}

pub fn key() -> PublicKey<'static> {
    PublicKey::parse(&KEY.1).unwrap()
}

/// The signature of a SHA-256 digest.
pub fn sign_digest(digest: &[u8]) -> Vec<u8> {
    const INFO: &[u8] =
        b"\0\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\0\x04\x20";
    raw(&[&[0, 1], &[0xff; 202][..], INFO, digest].concat())
}

pub fn builder() -> Builder {
    Builder::new(HashAlgorithm::Sha256)
}

pub fn sign(builder: &Builder) -> Vec<u8> {
    builder.sign_with(key(), |_, block| Ok::<_, Error>(raw(block))).unwrap()
}

/// The header and the auxiliary block of the vbmeta at the start of `bytes`.
pub fn signed_part(bytes: &[u8]) -> Option<Vec<u8>> {
    let all: &[u8] = Claims::parse(bytes).ok()?.as_bytes();
    let auxiliary = u64::from_be_bytes(array(all, 20)) as usize;
    Some([&all[..256], &all[all.len() - auxiliary..]].concat())
}

/// Signs the vbmeta at the start of `bytes` again, whatever it says.
pub fn resign(bytes: &mut [u8]) {
    if let Some(signed) = signed_part(bytes) {
        let digest: Vec<u8> = Hasher::new(HashAlgorithm::Sha256, &signed).finish();
        put(bytes, 256, &[&digest[..], &sign_digest(&digest)].concat());
    }
}

/// Signs every vbmeta within `bytes` again.
pub fn resign_all(bytes: &mut [u8]) {
    let starts: Vec<usize> = memchr::memmem::find_iter(bytes, b"AVB0").take(4).collect();
    starts.into_iter().for_each(|start| resign(&mut bytes[start..]));
}
