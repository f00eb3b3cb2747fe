//! A server's certificate and its private key.

use std::fmt;

use p256::ecdsa::signature::{SignatureEncoding, Signer};
use p256::pkcs8::DecodePrivateKey;
use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::sha2::Sha256;
use x509_cert::builder::{self, Builder};
use x509_cert::certificate::{CertificateInner, Raw};

use crate::server_certificates::{KINDS, PublicKey};
use crate::{Error, ServerCertificates, files};

/// Issues certificates to guests that a policy has admitted, and wraps secrets for them.
pub struct Server {
    pub(crate) own: CertificateInner<Raw>,
    /// The other certificates that came with it, such as those on its way to a root.
    pub(crate) others: Vec<CertificateInner<Raw>>,
    pub(crate) key: PrivateKey,
}

impl Server {
    /// Reads the `key` of one of the `certificates`, in PEM or DER. It is a key of P-256, P-384,
    /// Ed25519 or RSA.
    pub fn new(certificates: ServerCertificates, key: &[u8]) -> Result<Self, Error> {
        let mut all = certificates.0;
        let key = PrivateKey::parse(key)?;
        let public = key.public();
        let own = all.iter().position(|(_, it)| *it == public).ok_or(Error::ForeignKey)?;
        Ok(Self { own: all.remove(own).0, others: all.into_iter().map(|it| it.0).collect(), key })
    }
}

/// Leaves the key out.
impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.own.tbs_certificate().subject().to_string();
        f.debug_struct("Server").field("name", &name).finish_non_exhaustive()
    }
}

pub(crate) enum PrivateKey {
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    Ed25519(ed25519_dalek::SigningKey),
    Rsa(rsa::pkcs1v15::SigningKey<Sha256>),
}

impl PrivateKey {
    fn parse(file: &[u8]) -> Result<Self, Error> {
        const WANTED: &str = "a private key";
        let der = files::block(file, "PRIVATE KEY", WANTED)?;
        let rsa = || {
            let key = rsa::PrivateKey::from_pkcs8_der(&der).ok();
            key.or_else(|| rsa::PrivateKey::from_pkcs1_der(&der).ok())
        };
        (p256::SecretKey::from_der(&der).ok().map(|it| Self::P256(it.into())))
            .or_else(|| p384::SecretKey::from_der(&der).ok().map(|it| Self::P384(it.into())))
            .or_else(|| DecodePrivateKey::from_pkcs8_der(&der).ok().map(Self::Ed25519))
            .or_else(|| rsa().map(|it| Self::Rsa(it.into())))
            .ok_or_else(|| Error::file(WANTED, format!("it must be {KINDS}, and not encrypted")))
    }

    fn public(&self) -> PublicKey {
        match self {
            Self::P256(key) => PublicKey::P256(*key.verifying_key()),
            Self::P384(key) => PublicKey::P384(*key.verifying_key()),
            Self::Ed25519(key) => PublicKey::Ed25519(key.verifying_key()),
            Self::Rsa(key) => PublicKey::Rsa(key.as_ref().to_public_key()),
        }
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        fn sign<S: SignatureEncoding>(
            key: &impl Signer<S>,
            message: &[u8],
        ) -> Result<Vec<u8>, Error> {
            key.try_sign(message).map(|it| it.to_vec()).map_err(Error::during("sign"))
        }
        match self {
            Self::P256(key) => sign::<p256::ecdsa::DerSignature>(key, message),
            Self::P384(key) => sign::<p384::ecdsa::DerSignature>(key, message),
            Self::Ed25519(key) => sign(key, message),
            Self::Rsa(key) => sign(key, message),
        }
    }

    pub fn build<B: Builder>(&self, builder: B) -> builder::Result<B::Output> {
        match self {
            Self::P256(key) => builder.build::<_, p256::ecdsa::DerSignature>(key),
            Self::P384(key) => builder.build::<_, p384::ecdsa::DerSignature>(key),
            Self::Ed25519(key) => builder.build::<_, ed25519_dalek::Signature>(key),
            Self::Rsa(key) => builder.build::<_, rsa::pkcs1v15::Signature>(key),
        }
    }
}
