//! A certificate request in PKCS#10, with a guest's evidence in an extension.

use bcc_handover::{Chain, Handover};
use p256::ecdsa::signature::Verifier;
use p256::ecdsa::{DerSignature, SigningKey, VerifyingKey};
use p256::pkcs8::DecodePublicKey;
use x509_cert::builder::{self, Builder};
use x509_cert::der::asn1::{ObjectIdentifier, OctetString};
use x509_cert::der::oid::db::rfc5912::{ECDSA_WITH_SHA_256, ID_EXTENSION_REQ};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::Extension;
use x509_cert::request::{CertReq, RequestBuilder};

use crate::error::check_size;
use crate::evidence::{Evidence, statement};
use crate::{Claims, Error, GuestKey, MAX_CHALLENGE, Rejection, files};

const LABEL: &str = "CERTIFICATE REQUEST";
/// `id-pe-cmw`, the extension for a Conceptual Message Wrapper.
const CMW: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.35");

impl GuestKey {
    /// A request for this key, in PEM, with the evidence of the guest that holds `handover`.
    ///
    /// A server will believe that only this guest has the key. So the key must never come from the
    /// host, and nor may a claim that the guest has not checked.
    pub fn request(
        &self,
        handover: &Handover<'_>,
        challenge: &[u8],
        claims: &Claims,
    ) -> Result<String, Error> {
        check_size("a request's challenge", challenge, MAX_CHALLENGE)?;
        let evidence = Evidence {
            chain: handover.chain().to_bytes(),
            challenge: challenge.into(),
            claims: claims.clone(),
            signature: handover.sign_request(&statement(challenge, &self.public_der()?, claims)),
        };
        let build = || -> builder::Result<Vec<u8>> {
            let mut builder = RequestBuilder::new("CN=pvmfw guest".parse()?)?;
            builder.add_extension((CMW, false, &OctetString::new(evidence.to_record())?))?;
            Ok(builder.build::<_, DerSignature>(&SigningKey::from(&self.0))?.to_der()?)
        };
        Ok(files::to_pem(LABEL, &build().map_err(Error::during("write the request"))?))
    }
}

/// A request that is signed by its own key. Anyone can make one, so it says nothing of a guest
/// until a policy has checked it.
#[derive(Clone, Debug)]
pub struct Request {
    /// A SubjectPublicKeyInfo in DER.
    pub(crate) key: Vec<u8>,
    pub(crate) evidence: Evidence,
}

impl Request {
    /// Reads a request in PEM or DER. Its subject and its other extensions are never used.
    pub fn parse(file: &[u8]) -> Result<Self, Rejection> {
        const WANTED: &str = "a certificate request";
        let refuse = |error: Error| Rejection::RequestMalformed(error.to_string());
        let der = files::block(file, LABEL, WANTED).map_err(refuse)?;
        let request = CertReq::from_der(&der).map_err(|why| refuse(Error::file(WANTED, why)))?;
        if request.to_der().map_err(Rejection::malformed)? != *der {
            return Err(Rejection::malformed("it is not in DER"));
        }
        let evidence = Evidence::from_record(&find_record(&request)?);
        let evidence = evidence.map_err(Rejection::malformed)?;
        Ok(Self { key: own_key(&request).ok_or(Rejection::RequestSignature)?, evidence })
    }

    /// The challenge that the request says it answers. A server with many open challenges looks
    /// this one up among them, and takes it out.
    pub fn challenge(&self) -> &[u8] {
        &self.evidence.challenge
    }

    /// The chain, if its last stage has signed the request's key and claims with `challenge`.
    /// Whether that chain is one to trust is a policy's question.
    pub fn verify(&self, challenge: &[u8]) -> Result<Chain<'_>, Rejection> {
        if challenge.is_empty() {
            return Err(bcc_handover::Rejection::EmptyChallenge.into());
        }
        if self.evidence.challenge != challenge {
            return Err(Rejection::RequestChallenge);
        }
        let chain = Chain::verify(&self.evidence.chain).map_err(bcc_handover::Rejection::Chain)?;
        let statement = statement(challenge, &self.key, &self.evidence.claims);
        let is_signed = chain.signs_request(&statement, &self.evidence.signature);
        if is_signed { Ok(chain) } else { Err(Rejection::RequestUnproven) }
    }
}

fn find_record(request: &CertReq) -> Result<Vec<u8>, Rejection> {
    let mut found: Vec<Extension> = Vec::new();
    let attributes = request.info.attributes.iter().filter(|it| it.oid == ID_EXTENSION_REQ);
    for value in attributes.flat_map(|it| it.values.iter()) {
        let extensions: Vec<Extension> = value.decode_as().map_err(Rejection::malformed)?;
        found.extend(extensions.into_iter().filter(|it| it.extn_id == CMW));
    }
    match &found[..] {
        [] => Err(Rejection::RequestPlain),
        [only] => OctetString::from_der(only.extn_value.as_bytes())
            .map(|it| it.as_bytes().into())
            .map_err(Rejection::malformed),
        _ => Err(Rejection::malformed("it has evidence twice")),
    }
}

/// The request's key, if that key has signed the request.
fn own_key(request: &CertReq) -> Option<Vec<u8>> {
    let der = request.info.public_key.to_der().ok()?;
    let signature = DerSignature::from_bytes(request.signature.as_bytes()?).ok()?;
    let key = VerifyingKey::from_public_key_der(&der).ok()?;
    key.verify(&request.info.to_der().ok()?, &signature).ok()?;
    (request.algorithm.oid == ECDSA_WITH_SHA_256).then_some(der)
}
