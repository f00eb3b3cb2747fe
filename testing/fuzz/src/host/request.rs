//! What passes between a guest and its server: a request and a wrapped secret. Also a policy.

use std::sync::LazyLock;

use p256::ecdsa::{DerSignature, SigningKey};
use p256::pkcs8::DecodePrivateKey;
use pvmfw_attest::{GuestKey, Policy, PolicyEditor, Request, ServerCertificates};
use test_support::vector;
use x509_cert::builder::Builder;
use x509_cert::der::asn1::{ObjectIdentifier, OctetString};
use x509_cert::der::{Decode, DecodePem, Encode};
use x509_cert::ext::Extension;
use x509_cert::request::{CertReq, RequestBuilder};

use crate::input;

const CHALLENGE: &[u8] = b"a challenge";
const CMW: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.35");

fn text(name: &str) -> String {
    String::from_utf8(vector(name)).unwrap()
}

/// One part is a file of any of the three kinds. A second part is the evidence of a request, which
/// the guest's key then signs.
pub fn run(data: &[u8]) -> bool {
    match input::parts(data) {
        [_, []] => request(data) | secret(data) | policy(data),
        [_, record] => request(&sign(record)),
    }
}

fn request(file: &[u8]) -> bool {
    // The frozen request's challenge is a short one.
    static POLICY: LazyLock<Policy> = LazyLock::new(|| {
        Policy::parse(&text("frozen/policy-1.toml")).unwrap().allowing_short_challenges()
    });
    match Request::parse(file).and_then(|request| POLICY.check(&request, CHALLENGE)) {
        Ok(guest) => {
            assert_eq!(Vec::from_iter(guest.claims.iter()), [("region", "north")], "it is forged");
            assert_eq!(guest.rollback_index, 2, "it is forged");
            true
        }
        Err(rejection) => {
            assert!(!rejection.to_string().contains(char::is_control), "{rejection:?}");
            false
        }
    }
}

fn secret(file: &[u8]) -> bool {
    static GUEST: LazyLock<(GuestKey, ServerCertificates)> = LazyLock::new(|| {
        let key = GuestKey::parse(&vector("frozen/request-1.key")).unwrap();
        (key, ServerCertificates::parse(&vector("frozen/wrapped-1.ca.pem")).unwrap())
    });
    let secret = GUEST.0.unwrap(file, CHALLENGE, &GUEST.1);
    secret.inspect(|secret| assert_eq!(**secret, b"a secret", "it is forged")).is_ok()
}

fn policy(file: &[u8]) -> bool {
    let text = String::from_utf8_lossy(file);
    let Ok(mut editor) = PolicyEditor::new(&text) else { return false };
    editor.revoke_below("a name", 1).unwrap();
    if let Ok(edited) = editor.finish() {
        let mut rest = edited.chars();
        assert!(text.chars().all(|old| rest.any(|new| new == old)), "the edit has lost text");
    }
    !text.is_empty()
}

fn sign(record: &[u8]) -> Vec<u8> {
    static KEY: LazyLock<SigningKey> =
        LazyLock::new(|| SigningKey::from_pkcs8_pem(&text("frozen/request-1.key")).unwrap());
    let mut builder = RequestBuilder::new("CN=fuzz".parse().unwrap()).unwrap();
    builder.add_extension((CMW, false, &OctetString::new(record).unwrap())).unwrap();
    builder.build::<_, DerSignature>(&*KEY).unwrap().to_der().unwrap()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let request = CertReq::from_pem(vector("frozen/request-1.pem")).unwrap();
    let extensions: Vec<Extension> =
        request.info.attributes.as_slice()[0].values.as_slice()[0].decode_as().unwrap();
    let record = OctetString::from_der(extensions[0].extn_value.as_bytes()).unwrap();
    let files = ["request-1.pem", "wrapped-1.pem", "policy-1.toml"];
    let mut all: Vec<Vec<u8>> = files.map(|name| vector(&format!("frozen/{name}"))).into();
    all.push(x509_cert::der::pem::decode_vec(&all[1]).unwrap().1);
    all.extend([request.to_der().unwrap(), input::join(&[b"", record.as_bytes()])]);
    all
}
