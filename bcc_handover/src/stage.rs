//! What one boot stage measures of the next.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt;

use ciborium::Value;
use zeroize::Zeroizing;

use crate::cbor::{self, Field, Map};
use crate::guest::{SALT_HASH, hash_in};
use crate::kdf::{hash, kdf};
use crate::{Cdi, Hash, older_seal};

pub(crate) const NAME: Field = Field(-70002, "component name");
pub(crate) const SECURITY_VERSION: Field = Field(-70005, "security version");

/// The state that a stage runs in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// The certificate has no mode, or one that the profile does not define.
    NotConfigured = 0,
    /// Verified and locked.
    Normal = 1,
    /// Open to inspection, so its secrets are not to be trusted.
    Debug = 2,
    /// Under maintenance.
    Recovery = 3,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NotConfigured => "not configured",
            Self::Normal => "normal",
            Self::Debug => "debug",
            Self::Recovery => "recovery",
        })
    }
}

/// The inputs of one derivation. Attestation depends on all of them, and sealing on
/// `authority`, `mode` and `hidden`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Stage {
    /// The hash of the stage's code.
    pub code: Hash,
    /// The stage's configuration descriptor, a CBOR map.
    pub config: Vec<u8>,
    /// The hash of the key that verified the stage's code.
    pub authority: Hash,
    /// The stage's mode.
    pub mode: Mode,
    /// An input that appears in no certificate.
    pub hidden: Zeroizing<Hash>,
    /// How many times [`older_seal`] is applied to its CDI_seal. It is 0 but for versioned sealing.
    pub seal_steps: u16,
}

impl Stage {
    /// A stage with a name and a security version, whose three hashes are still zero.
    pub fn new(name: &str, security_version: u64, mode: Mode) -> Self {
        let config = descriptor(name, security_version, Vec::new());
        let hidden = Zeroizing::new([0; 64]);
        Self { code: [0; 64], config, authority: [0; 64], mode, hidden, seal_steps: 0 }
    }

    /// The component name and the security version in its configuration descriptor.
    pub fn name_and_version(&self) -> Option<(String, u64)> {
        let fields = Map::decode(&self.config, "configuration").ok()?;
        let version = fields.required(SECURITY_VERSION, |it| it.as_integer()?.try_into().ok());
        Some((fields.required(NAME, Value::as_text).ok()?.into(), version.ok()?))
    }

    /// The hash of the salts of a guest's digests, if they are measured and not empty.
    pub fn salt_hash(&self) -> Option<Hash> {
        hash_in(&self.config, SALT_HASH)
    }

    /// The hash of its configuration descriptor.
    pub fn config_hash(&self) -> Hash {
        hash(&[&self.config])
    }

    /// The measurement of these bytes, for `code` or `authority`.
    pub fn digest(bytes: &[u8]) -> Hash {
        hash(&[bytes])
    }

    pub(crate) fn cdi_attest(&self, parent: &Cdi) -> Zeroizing<Cdi> {
        let (config, mode) = (self.config_hash(), [self.mode as u8]);
        let salt = hash(&[&self.code, &config, &self.authority, &mode, &*self.hidden]);
        kdf(parent, &salt, "CDI_Attest")
    }

    pub(crate) fn cdi_seal(&self, parent: &Cdi) -> Zeroizing<Cdi> {
        let salt = hash(&[&self.authority, &[self.mode as u8], &*self.hidden]);
        older_seal(&kdf(parent, &salt, "CDI_Seal"), self.seal_steps)
    }
}

/// Leaves out the hidden input.
impl fmt::Debug for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stage").field("mode", &self.mode).finish_non_exhaustive()
    }
}

/// A configuration descriptor with the two common fields, then `more`.
pub(crate) fn descriptor(name: &str, security_version: u64, more: Vec<(Value, Value)>) -> Vec<u8> {
    let mut fields = vec![NAME.entry(name), SECURITY_VERSION.entry(security_version)];
    fields.extend(more);
    cbor::encode(&Value::Map(fields))
}
