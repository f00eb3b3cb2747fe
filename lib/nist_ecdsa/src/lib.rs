//! ECDSA on P-256 with SHA-256, and on P-384 with SHA-384, from the crates `p256` and `p384`.
//!
//! Those crates are generic, so their arithmetic is compiled with the settings of the crate that
//! calls them. This crate is that caller. Its other functions are inlined or generic in turn, so a
//! program that compiles this crate for speed gets fast arithmetic, and keeps the rest small.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod arithmetic;

use alloc::vec::Vec;

use ecdsa::elliptic_curve::point::AffineCoordinates;
use ecdsa::elliptic_curve::zeroize::Zeroizing;
use ecdsa::elliptic_curve::{FieldBytes, NonZeroScalar};
use ecdsa::signature::digest::Digest;
use ecdsa::{Signature, SigningKey, VerifyingKey};
use rfc6979::KGenerator;

use crate::arithmetic::Arithmetic;

/// One of the two curves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Curve {
    P256,
    P384,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum On<A, B> {
    P256(A),
    P384(B),
}

/// A point that is known to lie on its curve.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(On<p256::ecdsa::VerifyingKey, p384::ecdsa::VerifyingKey>);

impl PublicKey {
    /// The key with these big-endian coordinates, if they have the curve's size and lie on it.
    #[inline]
    pub fn new(curve: Curve, x: &[u8], y: &[u8]) -> Option<Self> {
        Some(Self(match curve {
            Curve::P256 => On::P256(point(x, y)?),
            Curve::P384 => On::P384(point(x, y)?),
        }))
    }

    /// The key's curve.
    #[inline]
    pub fn curve(&self) -> Curve {
        match self.0 {
            On::P256(_) => Curve::P256,
            On::P384(_) => Curve::P384,
        }
    }

    /// x, followed by y.
    #[inline]
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.0 {
            On::P256(key) => coordinates(key),
            On::P384(key) => coordinates(key),
        }
    }

    /// Whether `signature`, which is r followed by s, is this key's. It takes variable time, since
    /// no input is secret.
    #[inline]
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.0 {
            On::P256(key) => verifies(key, message, signature),
            On::P384(key) => verifies(key, message, signature),
        }
    }
}

/// A key pair. It is made and used in constant time, and wiped when it is dropped.
#[derive(Debug)]
pub struct PrivateKey(On<p256::ecdsa::SigningKey, p384::ecdsa::SigningKey>);

impl PrivateKey {
    /// The key whose scalar is the first 32 or 48 of these bytes, if that is above zero and below
    /// the curve's order.
    #[inline]
    pub fn new(curve: Curve, bytes: &[u8; 64]) -> Option<Self> {
        Some(Self(match curve {
            Curve::P256 => On::P256(key_pair(bytes)?),
            Curve::P384 => On::P384(key_pair(bytes)?),
        }))
    }

    /// The public half, which [`new`](Self::new) has computed.
    #[inline]
    pub fn public_key(&self) -> PublicKey {
        PublicKey(match &self.0 {
            On::P256(key) => On::P256(*key.verifying_key()),
            On::P384(key) => On::P384(*key.verifying_key()),
        })
    }

    /// Signs deterministically, with the nonce of RFC 6979. Returns r, followed by s.
    #[inline]
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match &self.0 {
            On::P256(key) => sign(key, message),
            On::P384(key) => sign(key, message),
        }
    }
}

fn coordinates<C: Arithmetic>(key: &VerifyingKey<C>) -> Vec<u8> {
    [key.as_affine().x(), key.as_affine().y()].concat()
}

/// The curves' SEC1 parsers are not used: their compressed points would bring the code for a square
/// root on each curve.
fn point<C: Arithmetic>(x: &[u8], y: &[u8]) -> Option<VerifyingKey<C>> {
    let point = C::AffinePoint::from_coordinates(&x.try_into().ok()?, &y.try_into().ok()?);
    VerifyingKey::from_affine(point.into_option()?).ok()
}

fn verifies<C: Arithmetic>(key: &VerifyingKey<C>, message: &[u8], signature: &[u8]) -> bool {
    Signature::from_slice(signature)
        .is_ok_and(|signature| C::verifies(key, &C::Hash::digest(message), &signature))
}

fn key_pair<C: Arithmetic>(bytes: &[u8]) -> Option<SigningKey<C>> {
    let scalar = FieldBytes::<C>::try_from(bytes.get(..size_of::<FieldBytes<C>>())?).ok()?;
    NonZeroScalar::from_repr(scalar).into_option().map(C::key_pair)
}

fn sign<C: Arithmetic>(key: &SigningKey<C>, message: &[u8]) -> Vec<u8> {
    let (digest, order) = (C::Hash::digest(message), C::ORDER);
    let scalar = Zeroizing::new(key.to_bytes());
    let mut nonces = KGenerator::<C::Hash, C::Uint>::new(&scalar, &digest, &[], &order);
    let mut bytes = Zeroizing::new(FieldBytes::<C>::default());
    loop {
        nonces.fill_next_k(&mut bytes);
        let nonce = NonZeroScalar::from_repr(*bytes).into_option();
        if let Some(signature) = nonce.and_then(|nonce| C::sign(key, &nonce, &digest)) {
            return signature.to_bytes().to_vec();
        }
    }
}
