//! One link of the chain: an untagged COSE_Sign1 around a CBOR map.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use ciborium::Value;
use coset::iana::HeaderParameter;

use crate::cbor::{self, Field, Map};
use crate::guest::{INSTANCE_HASH, NO_NAME, SALT_HASH, hash_in};
use crate::private_key::PrivateKey;
use crate::stage::{NAME, SECURITY_VERSION};
use crate::{Hash, Mode, Problem, PublicKey, Stage};

const ALGORITHM: Field = Field(HeaderParameter::Alg as i64, "algorithm");

const ISSUER: Field = Field(1, "issuer");
const SUBJECT: Field = Field(2, "subject");
const CODE: Field = Field(-4670545, "code hash");
const CONFIG_HASH: Field = Field(-4670547, "configuration hash");
const CONFIG: Field = Field(-4670548, "configuration descriptor");
const AUTHORITY: Field = Field(-4670549, "authority hash");
const MODE: Field = Field(-4670551, "mode");
const SUBJECT_KEY: Field = Field(-4670552, "subject's key");
const KEY_USAGE: Field = Field(-4670553, "key usage");
const PROFILE: Field = Field(-4670554, "profile name");

const SIGNS_CERTIFICATES: u8 = 0x20;
const PROFILE_PREFIX: &str = "android.";
/// The version of Android's profile that we write, unless the certificate before has a later one.
pub(crate) const PROFILE_VERSION: u32 = 16;

/// What a certificate with a good signature says of its stage. Its text is the signer's, so escape
/// it before it reaches a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certificate {
    /// The ID of the stage that signed.
    pub issuer: String,
    /// The ID of this stage.
    pub subject: String,
    /// This stage's key, which signs the next certificate.
    pub key: PublicKey,
    /// The stage's mode.
    pub mode: Mode,
    /// The hash of the stage's code.
    pub code: Option<Vec<u8>>,
    /// The hash of the key that verified the stage's code.
    pub authority: Option<Vec<u8>>,
    /// The stage's configuration descriptor.
    pub config: Option<Vec<u8>>,
    /// The component name in its configuration descriptor.
    pub name: Option<String>,
    /// The security version in its configuration descriptor.
    pub security_version: Option<u64>,
    /// The profile that the certificate follows, such as `android.16`.
    pub profile: Option<String>,
}

impl Certificate {
    /// Checks the signature, and only then reads the payload.
    pub(crate) fn verify(sign1: &Value, signer: &PublicKey) -> Result<Self, Problem> {
        use Value::Bytes;
        let Some([Bytes(protected), Value::Map(_), Bytes(payload), Bytes(signature)]) =
            sign1.as_array().map(Vec::as_slice)
        else {
            return Err(Problem::Malformed("COSE_Sign1"));
        };
        let header = Map::decode(protected, "protected header")?;
        if header.required(ALGORITHM, cbor::integer)? != signer.algorithm().cose() {
            return Err(Problem::WrongAlgorithm);
        }
        if !signer.verifies(&signed_bytes(protected, payload), signature) {
            return Err(Problem::Signature);
        }
        Self::read(&Map::decode(payload, "payload")?)
    }

    fn read(payload: &Map) -> Result<Self, Problem> {
        let key = Map::decode(payload.required(SUBJECT_KEY, cbor::bytes)?, SUBJECT_KEY.1)?;
        // Outside Android's profile a descriptor is any bytes, so one that we cannot read is fine.
        let config = payload.optional(CONFIG, cbor::bytes)?;
        let fields = config.and_then(|bytes| Map::decode(bytes, CONFIG.1).ok());
        let described = |field: Field| fields.as_ref()?.value(field).ok()?;
        Ok(Self {
            issuer: payload.required(ISSUER, Value::as_text)?.into(),
            subject: payload.required(SUBJECT, Value::as_text)?.into(),
            key: PublicKey::from_cose(&key)?,
            mode: payload.optional(MODE, read_mode)?.unwrap_or(Mode::NotConfigured),
            code: payload.optional(CODE, cbor::bytes)?.map(Vec::from),
            authority: payload.optional(AUTHORITY, cbor::bytes)?.map(Vec::from),
            config: config.map(Vec::from),
            name: described(NAME).and_then(Value::as_text).map(String::from),
            security_version: described(SECURITY_VERSION)
                .and_then(|version| version.as_integer()?.try_into().ok()),
            profile: payload.optional(PROFILE, Value::as_text)?.map(String::from),
        })
    }

    /// The [`instance_hash`](crate::instance_hash) in a guest's configuration descriptor.
    pub fn instance_hash(&self) -> Option<Hash> {
        hash_in(self.config.as_ref()?, INSTANCE_HASH)
    }

    /// The hash of the salts of a guest's digests, if they are measured and not empty.
    pub fn salt_hash(&self) -> Option<Hash> {
        hash_in(self.config.as_ref()?, SALT_HASH)
    }

    /// Whether it has a mark that only a guest's certificate has. A guest with a name and without an
    /// instance ID has none.
    pub fn is_marked_as_guest(&self) -> bool {
        self.name.as_deref() == Some(NO_NAME) || self.instance_hash().is_some()
    }

    /// The number in its [`profile`](Self::profile), if that is one of Android's.
    pub fn profile_version(&self) -> Option<u32> {
        self.profile.as_ref()?.strip_prefix(PROFILE_PREFIX)?.parse().ok()
    }
}

/// A mode is one byte or, in the profile android.14, an integer.
fn read_mode(value: &Value) -> Option<Mode> {
    let number = match cbor::bytes(value) {
        Some(&[byte]) => byte.into(),
        Some(_) => return None,
        None => cbor::integer(value)?,
    };
    let known = [Mode::Normal, Mode::Debug, Mode::Recovery];
    Some(known.into_iter().find(|&mode| mode as i64 == number).unwrap_or(Mode::NotConfigured))
}

/// Encodes the certificate of `stage`, whose key is `key`, in this version of Android's profile.
pub(crate) fn issue(
    signer: &PrivateKey,
    issuer: &str,
    stage: &Stage,
    key: &PublicKey,
    profile: u32,
) -> Vec<u8> {
    let algorithm = signer.public_key().algorithm().cose();
    let protected = cbor::encode(&Value::Map(vec![ALGORITHM.entry(algorithm)]));
    let payload = cbor::encode(&Value::Map(vec![
        ISSUER.entry(issuer),
        SUBJECT.entry(key.id()),
        CODE.entry(&stage.code[..]),
        CONFIG.entry(&stage.config[..]),
        CONFIG_HASH.entry(&stage.config_hash()[..]),
        AUTHORITY.entry(&stage.authority[..]),
        MODE.entry(&[stage.mode as u8][..]),
        SUBJECT_KEY.entry(key.to_cose()),
        KEY_USAGE.entry(&[SIGNS_CERTIFICATES][..]),
        PROFILE.entry(alloc::format!("{PROFILE_PREFIX}{profile}")),
    ]));
    let signature = signer.sign(&signed_bytes(&protected, &payload));
    let unprotected = Value::Map(Vec::new());
    cbor::encode(&Value::Array(vec![
        protected.into(),
        unprotected,
        payload.into(),
        signature.into(),
    ]))
}

/// What the signature of a COSE_Sign1 covers: its `Sig_structure`, without external data.
///
/// `coset` can write this too, but brings 5 KiB of code for headers that are bytes here already.
fn signed_bytes(protected: &[u8], payload: &[u8]) -> Vec<u8> {
    let external = Value::Bytes(Vec::new());
    cbor::encode(&Value::Array(vec![
        "Signature1".into(),
        protected.into(),
        external,
        payload.into(),
    ]))
}

#[test]
fn the_signed_bytes_are_those_of_coset() {
    use coset::{ProtectedHeader, SignatureContext::CoseSign1};
    // A byte string's header grows at each of these sizes.
    for size in [0, 1, 23, 24, 255, 256, 65536] {
        let (protected, payload) = (vec![0xa1; size], vec![7; 2 * size]);
        let header =
            ProtectedHeader { original_data: Some(protected.clone()), ..Default::default() };
        let theirs = coset::sig_structure_data(CoseSign1, header, None, &[], &payload);
        assert_eq!(signed_bytes(&protected, &payload), theirs);
    }
}
