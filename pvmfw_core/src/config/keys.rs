//! The keys that may sign a guest: the slot's, and those of entry 5.

use avb::PublicKey;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable};

use super::records;
use crate::Refusal;

#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Record {
    size: U16,
    offset: U16,
    reserved: [u8; 28],
}

impl Record {
    fn key<'a>(&self, data: &'a [u8]) -> Option<PublicKey<'a>> {
        let bytes = data.get(self.offset.get().into()..)?.get(..self.size.get().into())?;
        PublicKey::parse(bytes).ok().filter(|_| self.reserved == [0; 28])
    }
}

pub(crate) struct Keys<'a> {
    pub built_in: PublicKey<'a>,
    records: &'a [Record],
    data: &'a [u8],
}

impl<'a> Keys<'a> {
    pub fn new(built_in: &'a [u8]) -> Result<Self, Refusal> {
        if built_in.is_empty() {
            return Err(refusal!(InvalidConfigData, "the firmware's slot holds no AVB key"));
        }
        let built_in = PublicKey::parse(built_in)
            .map_err(|error| refusal!(InvalidConfigData, "the firmware's slot: {error}"))?;
        Ok(Self { built_in, records: &[], data: &[] })
    }

    /// Adds all the keys of entry 5 or, if any part of it is malformed, none.
    pub(super) fn extend(&mut self, blob: &'a [u8]) -> bool {
        let sound = records::split::<Record>(blob)
            .filter(|(records, data)| records.iter().all(|record| record.key(data).is_some()));
        (self.records, self.data) = sound.unwrap_or_default();
        sound.is_some()
    }

    /// The key with this number in entry 5.
    pub fn extra(&self, number: usize) -> Option<PublicKey<'a>> {
        self.records.get(number)?.key(self.data)
    }

    /// Our own copy of `key`, if it is trusted.
    pub fn find(&self, key: PublicKey<'_>) -> Option<PublicKey<'a>> {
        let extra = self.records.iter().filter_map(|record| record.key(self.data));
        [self.built_in].into_iter().chain(extra).find(|ours| ours.as_bytes() == key.as_bytes())
    }
}
