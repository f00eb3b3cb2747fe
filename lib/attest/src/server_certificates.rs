//! The certificates by which a guest knows its server.

use p256::ecdsa::signature::Verifier;
use rsa::sha2::Sha256;
use rsa::traits::PublicKeyParts;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::DecodePublicKey;

use crate::{Error, files};

const WANTED: &str = "an X.509 certificate";
const MAX_CERTIFICATES: usize = 16;
pub(crate) const KINDS: &str = "P-256, P-384, Ed25519, or RSA of 2048 bits or more";

/// The certificates in one file, up to 16.
///
/// To a guest they only hold keys. It does not look at their issuers, and nor at their dates, since
/// the host sets its clock.
#[derive(Clone, Debug)]
pub struct ServerCertificates(pub(crate) Vec<(CertificateInner<Raw>, PublicKey)>);

impl ServerCertificates {
    /// Reads certificates in PEM, or one in DER.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let blocks = files::blocks(file, "CERTIFICATE", WANTED)?;
        if blocks.len() > MAX_CERTIFICATES {
            return Err(Error::file(WANTED, "it holds more than the limit of 16"));
        }
        blocks.iter().map(|der| read(der)).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.iter().any(|(_, key)| key.verify(message, signature).is_ok())
    }
}

fn read(der: &[u8]) -> Result<(CertificateInner<Raw>, PublicKey), Error> {
    let certificate =
        CertificateInner::<Raw>::from_der(der).map_err(|why| Error::file(WANTED, why))?;
    let key = certificate.tbs_certificate().subject_public_key_info().to_der().ok();
    let key = key.and_then(|der| PublicKey::parse(&der));
    let unsupported = || Error::file("a usable certificate", format!("its key must be {KINDS}"));
    Ok((certificate, key.ok_or_else(unsupported)?))
}

/// A server's key. Its signatures have the form that they have in a certificate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PublicKey {
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
    Rsa(rsa::PublicKey),
}

impl PublicKey {
    fn parse(der: &[u8]) -> Option<Self> {
        let is_strong = |key: &rsa::PublicKey| key.n().bit_width() >= 2048;
        (DecodePublicKey::from_public_key_der(der).map(Self::P256).ok())
            .or_else(|| DecodePublicKey::from_public_key_der(der).map(Self::P384).ok())
            .or_else(|| DecodePublicKey::from_public_key_der(der).map(Self::Ed25519).ok())
            .or_else(|| {
                DecodePublicKey::from_public_key_der(der).ok().filter(is_strong).map(Self::Rsa)
            })
    }

    fn verify(&self, message: &[u8], signature: &[u8]) -> Result<(), p256::ecdsa::Error> {
        match self {
            Self::P256(key) => key.verify(message, &p256::ecdsa::Signature::from_der(signature)?),
            Self::P384(key) => key.verify(message, &p384::ecdsa::Signature::from_der(signature)?),
            Self::Ed25519(key) => key.verify_strict(message, &signature.try_into()?),
            Self::Rsa(key) => rsa::pkcs1v15::VerifyingKey::<Sha256>::new(key.clone())
                .verify(message, &signature.try_into()?),
        }
    }
}
