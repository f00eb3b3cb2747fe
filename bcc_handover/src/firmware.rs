//! The certificate that a bootloader issues for pvmfw.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use ciborium::Value;

use crate::cbor::{self, Field, Map};
use crate::guest::RKP_MARKER;
use crate::stage::{NAME, SECURITY_VERSION};
use crate::{Certificate, Mode, Stage};

const PVMFW: &str = "pvmfw";
const RESETTABLE: Field = Field(-70004, "resettable");
/// Our own field. Android's profile leaves this range of keys to implementations.
const STORED_INDEXES: Field = Field(-78000, "stored rollback indexes");

/// What a bootloader says of pvmfw in its configuration descriptor. No sealing secret depends on
/// any of it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Firmware {
    /// The rollback index of the pvmfw that runs.
    pub security_version: u64,
    /// The lowest rollback index that the device still boots, for each of its images by name. Any
    /// release at or above these can derive the same sealing secrets.
    pub stored_indexes: BTreeMap<String, u64>,
    /// Whether a factory reset changes the stage's secrets.
    pub is_resettable: bool,
    /// Whether the chain may lead to Android's guest for remote key provisioning (RKP).
    pub rkp_marker: bool,
}

impl Firmware {
    /// The stage `pvmfw` with this descriptor. Its three hashes are still zero.
    pub fn stage(&self, mode: Mode) -> Stage {
        // Canonical CBOR has its keys in this order, and shorter names first.
        let mut fields = Vec::from([NAME.entry(PVMFW)]);
        fields.extend(self.is_resettable.then(|| RESETTABLE.entry(Value::Null)));
        fields.push(SECURITY_VERSION.entry(self.security_version));
        fields.extend(self.rkp_marker.then(|| RKP_MARKER.entry(Value::Null)));
        if !self.stored_indexes.is_empty() {
            let mut stored: Vec<_> = self.stored_indexes.iter().collect();
            stored.sort_by_key(|(name, _)| name.len());
            let stored = stored.into_iter().map(|(name, &index)| (name[..].into(), index.into()));
            fields.push(STORED_INDEXES.entry(Value::Map(stored.collect())));
        }
        let config = cbor::encode(&Value::Map(fields));
        Stage { config, ..Stage::new(PVMFW, self.security_version, mode) }
    }
}

impl Certificate {
    /// The [`Firmware::stored_indexes`] in its configuration descriptor. There are none if the field
    /// is missing or malformed, or has a name twice.
    pub fn stored_indexes(&self) -> Option<BTreeMap<String, u64>> {
        let fields = Map::decode(self.config.as_ref()?, STORED_INDEXES.1).ok()?;
        let entries = fields.required(STORED_INDEXES, Value::as_map).ok()?;
        let read = |(name, index): &(Value, Value)| {
            Some((name.as_text()?.into(), index.as_integer()?.try_into().ok()?))
        };
        let stored: BTreeMap<_, _> = entries.iter().map(read).collect::<Option<_>>()?;
        (stored.len() == entries.len()).then_some(stored)
    }
}
