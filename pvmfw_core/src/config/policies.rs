//! Entry 6, which pins a guest's name to one rollback index and one key.

use core::ffi::CStr;

use avb::PublicKey;
use config_header::Entry;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable};

use super::{Keys, records};
use crate::Refusal;

const BUILT_IN_KEY: u16 = 0xffff;
const FORBIDDEN: u64 = u64::MAX;

#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Record {
    rollback_index: U64,
    name_offset: U32,
    key_number: U16,
    reserved: [u8; 18],
}

impl Record {
    fn name<'a>(&self, data: &'a [u8]) -> Option<&'a str> {
        let name = CStr::from_bytes_until_nul(data.get(self.name_offset.get() as usize..)?).ok()?;
        name.to_str().ok().filter(|_| self.reserved == [0; 18])
    }
}

/// What a pinned guest must have. If either is missing, no guest can match.
pub(crate) struct Pin<'a> {
    pub rollback_index: Option<u64>,
    pub key: Option<PublicKey<'a>>,
}

#[derive(Default)]
pub(crate) struct Policies<'a> {
    records: &'a [Record],
    data: &'a [u8],
}

impl<'a> Policies<'a> {
    /// A malformed entry is a refusal: ignoring it would lift its pins.
    pub(super) fn parse(blob: Option<&'a [u8]>) -> Result<Self, Refusal> {
        let Some(blob) = blob else { return Ok(Self::default()) };
        let (records, data) = records::split::<Record>(blob)
            .filter(|(records, data)| records.iter().all(|record| record.name(data).is_some()))
            .ok_or_else(|| {
                refusal!(InvalidConfigData, "config {} is malformed", Entry::RollbackPolicies)
            })?;
        Ok(Self { records, data })
    }

    pub fn pin(&self, name: &str, keys: &Keys<'a>) -> Option<Pin<'a>> {
        let record = self.records.iter().find(|record| record.name(self.data) == Some(name))?;
        Some(Pin {
            rollback_index: Some(record.rollback_index.get()).filter(|&index| index != FORBIDDEN),
            key: match record.key_number.get() {
                BUILT_IN_KEY => Some(keys.built_in),
                number => keys.extra(number.into()),
            },
        })
    }
}
