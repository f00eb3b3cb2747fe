//! The X.509 certificate of an admitted guest. Its names come from the policy and the guest's
//! chain, and none from the request.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bcc_handover::Mode;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use x509_cert::builder::profile::BuilderProfile;
use x509_cert::builder::{self, CertificateBuilder};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::asn1::Ia5String;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::der::{self, Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages,
    SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::ext::{Extension, ToExtension};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::SubjectPublicKeyInfoRef;
use x509_cert::time::Validity;
use x509_cert::{SubjectPublicKeyInfo, TbsCertificate};

use crate::{Admitted, Error, Server, files};

const WORK: &str = "write the certificate";
/// A certificate starts this long ago, for clients whose clocks are behind.
const SKEW: Duration = Duration::from_secs(5 * 60);
/// What is escaped in a guest's name, so that it stays one word in a URI and in a subject.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
/// X.509's limit for a common name and for a subject's serial number.
const MAX_ATTRIBUTE: usize = 64;

impl Server {
    /// A certificate for the guest's key, in PEM, followed by the server's certificates that are
    /// not roots. It ends after `lifetime`, or with the server's own if that is sooner.
    pub fn issue(&self, guest: &Admitted, lifetime: Duration) -> Result<String, Error> {
        let now = SystemTime::now();
        let own_end = check_issuer(&self.own, now)?;
        let end = now.checked_add(lifetime).map_or(own_end, |end| end.min(own_end));
        let mut serial = [0u8; 16];
        getrandom::fill(&mut serial).map_err(Error::during(WORK))?;

        let build = || -> builder::Result<String> {
            let validity = Validity::new((now - SKEW).try_into()?, end.try_into()?);
            let key = SubjectPublicKeyInfo::from_der(&guest.key)?;
            let profile = Leaf { issuer: &self.own, subject: subject(guest)?, guest };
            let builder =
                CertificateBuilder::new(profile, SerialNumber::new(&serial)?, validity, key)?;
            let mut all: Vec<Vec<u8>> = vec![self.key.build(builder)?.to_der()?];
            for certificate in [&self.own].into_iter().chain(&self.others) {
                let fields = certificate.tbs_certificate();
                if fields.issuer() != fields.subject() {
                    all.push(certificate.to_der()?);
                }
            }
            Ok(all.iter().map(|der| files::to_pem("CERTIFICATE", der)).collect())
        };
        build().map_err(Error::during(WORK))
    }
}

/// Refuses an issuer whose certificates no client would take, and returns when it ends.
fn check_issuer(issuer: &CertificateInner<Raw>, now: SystemTime) -> Result<SystemTime, Error> {
    let fields = issuer.tbs_certificate();
    let damaged = |_| Error::Certificate("has a damaged extension");
    let constraints = fields.get_extension::<BasicConstraints>().map_err(damaged)?;
    let usage = fields.get_extension::<KeyUsage>().map_err(damaged)?;
    // A root of X.509 version 1 has no extensions, and clients take it for an authority.
    let is_old_root = fields.extensions().is_none() && fields.issuer() == fields.subject();
    let validity = fields.validity();
    let why = if !(is_old_root || constraints.is_some_and(|(_, it)| it.ca)) {
        "is not a certificate authority's: its basic constraints lack CA:TRUE"
    } else if usage.is_some_and(|(_, it)| !it.key_cert_sign()) {
        "may not sign certificates: its key usage lacks keyCertSign"
    } else if validity.not_after.to_system_time() <= now {
        "has expired"
    } else if validity.not_before.to_system_time() > now + SKEW {
        "is not valid yet"
    } else {
        return Ok(validity.not_after.to_system_time());
    };
    Err(Error::Certificate(why))
}

fn escaped_name(guest: &Admitted) -> String {
    utf8_percent_encode(&guest.name, ESCAPED).to_string()
}

/// The common name has spaces, so no client can take it for a host's name.
fn subject(guest: &Admitted) -> der::Result<Name> {
    let kind = if guest.mode == Mode::Normal { "release" } else { "debug" };
    let (mut name, release) = (escaped_name(guest), format!(" {kind} {}", guest.rollback_index));
    name.truncate(MAX_ATTRIBUTE - release.len());
    let instance = guest.instance_hash.map(|hash| hex::encode(&hash[..MAX_ATTRIBUTE / 2]));
    let instance = instance.map(|hex| format!(",serialNumber={hex}")).unwrap_or_default();
    format!("CN={name}{release}{instance}").parse()
}

fn alternative_names(guest: &Admitted) -> der::Result<SubjectAltName> {
    let (name, index) = (escaped_name(guest), guest.rollback_index);
    let mut uri = format!("pvmfw:guest/{name}?index={index}&mode={}", guest.mode);
    uri += &format!("&device={}", guest.device);
    uri.extend(guest.instance_hash.map(|hash| format!("&instance={}", hex::encode(hash))));

    let host = |name: &String| match name.parse::<IpAddr>() {
        Ok(address) => Ok(address.into()),
        Err(_) => Ia5String::new(name).map(GeneralName::DnsName),
    };
    let uri = Ia5String::new(&uri).map(GeneralName::UniformResourceIdentifier);
    guest.dns.iter().map(host).chain([uri]).collect::<der::Result<_>>().map(SubjectAltName)
}

struct Leaf<'a> {
    issuer: &'a CertificateInner<Raw>,
    subject: Name,
    guest: &'a Admitted,
}

impl BuilderProfile for Leaf<'_> {
    fn get_issuer(&self, _: &Name) -> Name {
        self.issuer.tbs_certificate().subject().clone()
    }

    fn get_subject(&self) -> Name {
        self.subject.clone()
    }

    fn build_extensions(
        &self,
        key: SubjectPublicKeyInfoRef<'_>,
        issuer_key: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> builder::Result<Vec<Extension>> {
        let issuer_id = match self.issuer.tbs_certificate().get_extension()? {
            Some((_, id)) => id,
            None => SubjectKeyIdentifier::try_from(issuer_key)?,
        };
        let issuer_id =
            AuthorityKeyIdentifier { key_identifier: Some(issuer_id.0), ..Default::default() };
        let mut purposes = vec![ID_KP_CLIENT_AUTH];
        purposes.extend((!self.guest.dns.is_empty()).then_some(ID_KP_SERVER_AUTH));
        let not_an_authority = BasicConstraints { ca: false, path_len_constraint: None };
        let subject = &self.subject;
        Ok(vec![
            (true, &not_an_authority).to_extension(subject, &[])?,
            (true, &KeyUsage(KeyUsages::DigitalSignature.into())).to_extension(subject, &[])?,
            (false, &ExtendedKeyUsage(purposes)).to_extension(subject, &[])?,
            (false, &alternative_names(self.guest)?).to_extension(subject, &[])?,
            (false, &SubjectKeyIdentifier::try_from(key)?).to_extension(subject, &[])?,
            (false, &issuer_id).to_extension(subject, &[])?,
        ])
    }
}
