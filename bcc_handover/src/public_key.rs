//! Public keys, and their form in COSE.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt;

use ciborium::Value;
use coset::iana::{self, Ec2KeyParameter, EllipticCurve, KeyOperation, KeyParameter, KeyType};
use ed25519_dalek::Verifier;
use p256::elliptic_curve::point::AffineCoordinates;

use crate::cbor::{self, Field, Map, Reader};
use crate::kdf::kdf;
use crate::{Error, Hash, Problem};

const ID_SALT: Hash = [
    0xdb, 0xdb, 0xae, 0xbc, 0x80, 0x20, 0xda, 0x9f, 0xf0, 0xdd, 0x5a, 0x24, 0xc8, 0x3a, 0xa5, 0xa5,
    0x42, 0x86, 0xdf, 0xc2, 0x63, 0x03, 0x1e, 0x32, 0x9b, 0x4d, 0xa1, 0x48, 0x43, 0x06, 0x59, 0xfe,
    0x62, 0xcd, 0xb5, 0xb7, 0xe1, 0xe0, 0x0f, 0xc6, 0x80, 0x30, 0x67, 0x11, 0xeb, 0x44, 0x4a, 0xf7,
    0x72, 0x09, 0x35, 0x94, 0x96, 0xfc, 0xff, 0x1d, 0xb9, 0x52, 0x0b, 0xa5, 0x1c, 0x7b, 0x29, 0xea,
];

const KEY_TYPE: Field = Field(KeyParameter::Kty as i64, "key's type");
const ALGORITHM: Field = Field(KeyParameter::Alg as i64, "key's algorithm");
const OPERATIONS: Field = Field(KeyParameter::KeyOps as i64, "key's operations");
const CURVE: Field = Field(Ec2KeyParameter::Crv as i64, "key's curve");
const X: Field = Field(Ec2KeyParameter::X as i64, "key's x");
const Y: Field = Field(Ec2KeyParameter::Y as i64, "key's y");

/// A signature algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// Pure Ed25519.
    Ed25519,
    /// ECDSA on P-256, with SHA-256.
    P256,
    /// ECDSA on P-384, with SHA-384.
    P384,
}

impl Algorithm {
    const ALL: [Self; 3] = [Self::Ed25519, Self::P256, Self::P384];

    pub(crate) fn cose(self) -> i64 {
        (match self {
            Self::Ed25519 => iana::Algorithm::EdDSA,
            Self::P256 => iana::Algorithm::ES256,
            Self::P384 => iana::Algorithm::ES384,
        }) as i64
    }

    fn type_and_curve(self) -> (i64, i64) {
        let (key_type, curve) = match self {
            Self::Ed25519 => (KeyType::OKP, EllipticCurve::Ed25519),
            Self::P256 => (KeyType::EC2, EllipticCurve::P_256),
            Self::P384 => (KeyType::EC2, EllipticCurve::P_384),
        };
        (key_type as i64, curve as i64)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ed25519 => "Ed25519",
            Self::P256 => "P-256",
            Self::P384 => "P-384",
        })
    }
}

/// A public key that is known to lie on its curve.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) Point);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Point {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
}

impl PublicKey {
    /// The algorithm that this key verifies.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Point::Ed25519(_) => Algorithm::Ed25519,
            Point::P256(_) => Algorithm::P256,
            Point::P384(_) => Algorithm::P384,
        }
    }

    /// The bare key: 32 bytes for Ed25519, else x followed by y.
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.0 {
            Point::Ed25519(key) => key.as_bytes().to_vec(),
            Point::P256(key) => coordinates(key.as_affine()),
            Point::P384(key) => coordinates(key.as_affine()),
        }
    }

    /// The ID that open-dice derives from this key: 40 hex digits.
    pub fn id(&self) -> String {
        let mut id = kdf::<20>(&self.to_bytes(), &ID_SALT, "ID");
        id[0] &= 0x7f;
        hex::encode(&id[..])
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.0 {
            Point::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .and_then(|signature| key.verify_strict(message, &signature)),
            Point::P256(key) => p256::ecdsa::Signature::from_slice(signature)
                .and_then(|signature| key.verify(message, &signature)),
            Point::P384(key) => p384::ecdsa::Signature::from_slice(signature)
                .and_then(|signature| key.verify(message, &signature)),
        }
        .is_ok()
    }

    /// Reads the COSE_Key at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Self::read(&mut Reader { rest: bytes })
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let key = reader.item().and_then(|key| Self::from_cose(&Map::new(key, "COSE key")?));
        key.map_err(Error::RootKey)
    }

    /// Reads a COSE key. Its operations are skipped: early bootloaders wrote a bare integer.
    pub(crate) fn from_cose(key: &Map) -> Result<Self, Problem> {
        let key_type = key.required(KEY_TYPE, cbor::integer)?;
        let curve = key.value(CURVE)?.and_then(cbor::integer);
        let algorithm = Algorithm::ALL
            .into_iter()
            .find(|algorithm| Some(algorithm.type_and_curve()) == Some(key_type).zip(curve))
            .ok_or(Problem::UnsupportedKey)?;
        if key.optional(ALGORITHM, cbor::integer)?.is_some_and(|id| id != algorithm.cose()) {
            return Err(Problem::WrongAlgorithm);
        }

        let x = key.required(X, cbor::bytes)?;
        let y = || match key.required(Y, cbor::bytes)? {
            y if y.len() == x.len() => Ok(y),
            _ => Err(Problem::Malformed(Y.1)),
        };
        match algorithm {
            Algorithm::Ed25519 => x.try_into().ok().map(Point::Ed25519),
            Algorithm::P256 => {
                on_curve(x, y()?, p256::ecdsa::VerifyingKey::from_affine).map(Point::P256)
            }
            Algorithm::P384 => {
                on_curve(x, y()?, p384::ecdsa::VerifyingKey::from_affine).map(Point::P384)
            }
        }
        .map(Self)
        .ok_or(Problem::Malformed("key's point"))
    }

    /// The key as a COSE_Key.
    pub fn to_cose(&self) -> Vec<u8> {
        let algorithm = self.algorithm();
        let (key_type, curve) = algorithm.type_and_curve();
        let mut fields = vec![
            KEY_TYPE.entry(key_type),
            ALGORITHM.entry(algorithm.cose()),
            OPERATIONS.entry(vec![Value::from(KeyOperation::Verify as i64)]),
            CURVE.entry(curve),
        ];
        let point = self.to_bytes();
        if algorithm == Algorithm::Ed25519 {
            fields.push(X.entry(point));
        } else {
            let (x, y) = point.split_at(point.len() / 2);
            fields.extend([X.entry(x), Y.entry(y)]);
        }
        cbor::encode(&Value::Map(fields))
    }
}

fn coordinates(point: &impl AffineCoordinates) -> Vec<u8> {
    [point.x().as_ref(), point.y().as_ref()].concat()
}

/// A key from its two coordinates. The curves' SEC1 parsers are not used: their compressed points
/// would bring the code for a square root on each curve.
fn on_curve<Affine, Key, E>(x: &[u8], y: &[u8], to_key: fn(Affine) -> Result<Key, E>) -> Option<Key>
where
    Affine: AffineCoordinates<FieldRepr: for<'a> TryFrom<&'a [u8]>>,
{
    let point = Affine::from_coordinates(&x.try_into().ok()?, &y.try_into().ok()?);
    to_key(point.into_option()?).ok()
}
