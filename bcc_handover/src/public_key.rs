//! Public keys, and their form in COSE.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt;

use ciborium::Value;
use coset::iana::{self, Ec2KeyParameter, EllipticCurve, KeyOperation, KeyParameter, KeyType};
#[cfg(feature = "ml-dsa")]
use ml_dsa_levels::Level;
use nist_ecdsa::Curve;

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
#[cfg(feature = "ml-dsa")]
const PUBLIC: Field = Field(iana::AkpKeyParameter::Pub as i64, "key's bytes");

const ML_DSA_65: i64 = iana::Algorithm::ML_DSA_65 as i64;
const ML_DSA_87: i64 = iana::Algorithm::ML_DSA_87 as i64;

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
    /// Pure ML-DSA-65, with an empty context.
    #[cfg(feature = "ml-dsa")]
    MlDsa65,
    /// Pure ML-DSA-87, with an empty context.
    #[cfg(feature = "ml-dsa")]
    MlDsa87,
}

impl Algorithm {
    const CURVES: [Self; 3] = [Self::Ed25519, Self::P256, Self::P384];

    pub(crate) fn cose(self) -> i64 {
        (match self {
            Self::Ed25519 => iana::Algorithm::EdDSA,
            Self::P256 => iana::Algorithm::ES256,
            Self::P384 => iana::Algorithm::ES384,
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa65 => iana::Algorithm::ML_DSA_65,
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa87 => iana::Algorithm::ML_DSA_87,
        }) as i64
    }

    /// The version of Android's profile that added it, unless every version has it.
    pub(crate) fn first_profile(self) -> Option<u32> {
        (!Self::CURVES.contains(&self)).then_some(18)
    }

    fn type_and_curve(self) -> (i64, Option<i64>) {
        let (key_type, curve) = match self {
            Self::Ed25519 => (KeyType::OKP, Some(EllipticCurve::Ed25519)),
            Self::P256 => (KeyType::EC2, Some(EllipticCurve::P_256)),
            Self::P384 => (KeyType::EC2, Some(EllipticCurve::P_384)),
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa65 | Self::MlDsa87 => (KeyType::AKP, None),
        };
        (key_type as i64, curve.map(|curve| curve as i64))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ed25519 => "Ed25519",
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa65 => "ML-DSA-65",
            #[cfg(feature = "ml-dsa")]
            Self::MlDsa87 => "ML-DSA-87",
        })
    }
}

/// A well-formed public key. One that has a curve is known to lie on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) Point);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Point {
    Ed25519(ed25519_dalek::VerifyingKey),
    Ecdsa(nist_ecdsa::PublicKey),
    #[cfg(feature = "ml-dsa")]
    MlDsa(Level, Vec<u8>),
}

impl PublicKey {
    /// The algorithm that this key verifies.
    pub fn algorithm(&self) -> Algorithm {
        match &self.0 {
            Point::Ed25519(_) => Algorithm::Ed25519,
            Point::Ecdsa(key) => match key.curve() {
                Curve::P256 => Algorithm::P256,
                Curve::P384 => Algorithm::P384,
            },
            #[cfg(feature = "ml-dsa")]
            Point::MlDsa(Level::MlDsa65, _) => Algorithm::MlDsa65,
            #[cfg(feature = "ml-dsa")]
            Point::MlDsa(Level::MlDsa87, _) => Algorithm::MlDsa87,
        }
    }

    /// The bare key: 32 bytes for Ed25519, x followed by y for ECDSA, and for ML-DSA as FIPS 204
    /// encodes it.
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.0 {
            Point::Ed25519(key) => key.as_bytes().to_vec(),
            Point::Ecdsa(key) => key.to_bytes(),
            #[cfg(feature = "ml-dsa")]
            Point::MlDsa(_, key) => key.clone(),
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
                .and_then(|signature| key.verify_strict(message, &signature))
                .is_ok(),
            Point::Ecdsa(key) => key.verifies(message, signature),
            #[cfg(feature = "ml-dsa")]
            Point::MlDsa(level, key) => level.verifies(key, message, signature),
        }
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
        if key_type == KeyType::AKP as i64 {
            return Self::from_akp(key);
        }
        let curve = key.value(CURVE)?.and_then(cbor::integer);
        let algorithm = Algorithm::CURVES
            .into_iter()
            .find(|algorithm| algorithm.type_and_curve() == (key_type, curve))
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
            Algorithm::P256 => nist_ecdsa::PublicKey::new(Curve::P256, x, y()?).map(Point::Ecdsa),
            Algorithm::P384 => nist_ecdsa::PublicKey::new(Curve::P384, x, y()?).map(Point::Ecdsa),
            _ => x.try_into().ok().map(Point::Ed25519),
        }
        .map(Self)
        .ok_or(Problem::Malformed("key's point"))
    }

    /// Reads a COSE key of the type that has no curve, and that its algorithm alone describes.
    fn from_akp(key: &Map) -> Result<Self, Problem> {
        match key.required(ALGORITHM, cbor::integer)? {
            #[cfg(feature = "ml-dsa")]
            number @ (ML_DSA_65 | ML_DSA_87) => {
                let level = if number == ML_DSA_65 { Level::MlDsa65 } else { Level::MlDsa87 };
                match key.required(PUBLIC, cbor::bytes)? {
                    key if key.len() == level.key_size() => {
                        Ok(Self(Point::MlDsa(level, key.into())))
                    }
                    _ => Err(Problem::Malformed(PUBLIC.1)),
                }
            }
            #[cfg(not(feature = "ml-dsa"))]
            ML_DSA_65 | ML_DSA_87 => Err(Problem::MlDsaKey),
            _ => Err(Problem::UnsupportedKey),
        }
    }

    /// The key as a COSE_Key.
    pub fn to_cose(&self) -> Vec<u8> {
        let algorithm = self.algorithm();
        let (key_type, curve) = algorithm.type_and_curve();
        let mut fields = vec![
            KEY_TYPE.entry(key_type),
            ALGORITHM.entry(algorithm.cose()),
            OPERATIONS.entry(vec![Value::from(KeyOperation::Verify as i64)]),
        ];
        fields.extend(curve.map(|curve| CURVE.entry(curve)));
        let point = self.to_bytes();
        match self.0 {
            Point::Ed25519(_) => fields.push(X.entry(point)),
            Point::Ecdsa(_) => {
                let (x, y) = point.split_at(point.len() / 2);
                fields.extend([X.entry(x), Y.entry(y)]);
            }
            #[cfg(feature = "ml-dsa")]
            Point::MlDsa(..) => fields.push(PUBLIC.entry(point)),
        }
        cbor::encode(&Value::Map(fields))
    }
}
