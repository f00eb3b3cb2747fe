//! Finds the key in a file as someone saved it, or says what is there instead.

use alloc::string::String;
use alloc::vec::Vec;

use base64ct::{Base64, Encoding};
use rsa::pkcs1::{DecodeRsaPrivateKey, DecodeRsaPublicKey};
use rsa::pkcs8::der::zeroize::Zeroizing;
use rsa::pkcs8::der::{Decode, Encode};
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey};
use x509_cert::certificate::{CertificateInner, Raw};

use super::key::Private;
use super::{Error, ml_dsa_key, rsa_key};

const EC: Error = Error::NotRsa("an EC key");
const OPENSSH: Error =
    Error::Container("a key in OpenSSH's format; convert a copy with `ssh-keygen -p -m PKCS8 -f`");

/// Bytes that, near the start of a file, tell which kind of unusable key it holds, each with the
/// error to give. Most are object identifiers.
const MARKS: [(&[u8], Error); 12] = [
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01", EC),
    (b"\x06\x03\x2b\x65\x70", Error::NotRsa("an Ed25519 key")),
    (b"\x06\x03\x2b\x65\x71", Error::NotRsa("an Ed448 key")),
    (b"\x06\x07\x2a\x86\x48\xce\x38\x04\x01", Error::NotRsa("a DSA key")),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x11", Error::NotRsa("an ML-DSA-44 key")),
    (
        b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01",
        Error::Container("an encrypted PKCS#12 bundle; take the key out with `openssl pkcs12`"),
    ),
    // The password schemes of PKCS#5 and of PKCS#12.
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05", Error::Encrypted),
    (b"\x06\x0a\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01", Error::Encrypted),
    // SEC 1 names its curve only behind the secret. It starts with version 1 and an octet string.
    (b"\x02\x01\x01\x04", EC),
    (b"openssh-key-v1\0", OPENSSH),
    (
        b"ssh-rsa AAAA",
        Error::Container("a key in OpenSSH's format; convert it with `ssh-keygen -e -m PKCS8 -f`"),
    ),
    (b"ssh-ed25519 AAAA", Error::NotRsa("an Ed25519 key")),
];
const MARKED_SIZE: usize = 32;

pub(super) fn private(file: &[u8]) -> Option<Result<Private, Error>> {
    decode_private(&to_der(file, &["PRIVATE KEY"]).ok()?)
}

/// The public key, in AVB's format.
pub(super) fn public(file: &[u8]) -> Result<Vec<u8>, Error> {
    let mut der = to_der(file, &[" KEY", "CERTIFICATE"])?;
    if let Ok(certificate) = CertificateInner::<Raw>::from_der(&der) {
        let key = certificate.tbs_certificate().subject_public_key_info();
        *der = key.to_der().or(Err(Error::NotAKey))?;
    }
    let rsa = || {
        rsa::PublicKey::from_public_key_der(&der).or_else(|_| rsa::PublicKey::from_pkcs1_der(&der))
    };
    let key = (decode_private(&der).map(|private| private?.public_key()))
        .or_else(|| Some(rsa_key::encode(&rsa().ok()?)))
        .or_else(|| ml_dsa_key::from_spki(&der));
    key.ok_or_else(|| {
        let head = der.get(..MARKED_SIZE).unwrap_or(&der);
        let is_tagged = matches!(head, [0x30 | b'o' | b's', ..]);
        let has = |mark: &[u8]| is_tagged && head.windows(mark.len()).any(|bytes| bytes == mark);
        MARKS.into_iter().find(|(mark, _)| has(mark)).map_or(Error::NotAKey, |(_, error)| error)
    })?
}

fn decode_private(der: &[u8]) -> Option<Result<Private, Error>> {
    match rsa::PrivateKey::from_pkcs8_der(der).or_else(|_| rsa::PrivateKey::from_pkcs1_der(der)) {
        Ok(key) => Some(Ok(Private::Rsa(key))),
        Err(_) => Some(ml_dsa_key::PrivateKey::from_pkcs8(der)?.map(Private::MlDsa)),
    }
}

/// The DER in the first PEM block whose label ends in one of `endings`, which are tried in order,
/// or else the file itself. What surrounds the block does not matter, and nor does how its lines
/// are broken.
fn to_der(file: &[u8], endings: &[&str]) -> Result<Zeroizing<Vec<u8>>, Error> {
    let text = Zeroizing::new(String::from_utf8_lossy(file).into_owned());
    let blocks = text.split("-----BEGIN ").skip(1).filter_map(|block| block.split_once("-----"));
    let find = |ending| blocks.clone().find(|(label, _)| label.ends_with(ending));
    let Some((_, rest)) = endings.iter().find_map(find) else {
        return Ok(Zeroizing::new(file.to_vec()));
    };
    let (body, _) = rest.split_once("-----END ").ok_or(Error::Pem)?;
    if body.contains(",ENCRYPTED") {
        return Err(Error::Encrypted);
    }
    // One allocation, so that growth leaves no copy of the key behind.
    let mut digits = Zeroizing::new(String::with_capacity(body.len()));
    digits.extend(body.split_whitespace());
    Base64::decode_vec(&digits).map(Zeroizing::new).or(Err(Error::Pem))
}
