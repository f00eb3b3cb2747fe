//! A slot's minimum rollback indexes for single guests: a row of records, each with an index of 8
//! bytes, a name's size in 2 bytes, and that name.

use alloc::vec::Vec;
use core::{fmt, iter};

use super::SlotError;
use crate::guest::MAX_NAME_SIZE;

/// The room for the records in a slot.
pub(super) const ROOM: usize = 4096;

/// The lowest rollback index that boots, for each of some guests' signed names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct NamedMinimums<'a>(&'a [u8]);

impl<'a> NamedMinimums<'a> {
    /// Encodes these names and indexes into `buffer`, whose content is replaced.
    pub fn new(minimums: &[(&str, u64)], buffer: &'a mut Vec<u8>) -> Result<Self, SlotError> {
        buffer.clear();
        for (name, index) in minimums {
            let size = u16::try_from(name.len()).or(Err(SlotError::MinimumName))?;
            buffer
                .extend([&index.to_le_bytes()[..], &size.to_le_bytes(), name.as_bytes()].concat());
        }
        Self::parse(buffer)
    }

    /// Refuses a bad record, since skipping it would let a revoked release boot.
    pub(super) fn parse(records: &'a [u8]) -> Result<Self, SlotError> {
        let mut rest = records;
        while !rest.is_empty() {
            take(&mut rest).ok_or(SlotError::MinimumName)?;
        }
        if records.len() > ROOM { Err(SlotError::TooManyMinimums) } else { Ok(Self(records)) }
    }

    pub(super) fn as_bytes(&self) -> &'a [u8] {
        self.0
    }

    /// Each name with its minimum.
    pub fn iter(&self) -> impl Iterator<Item = (&'a str, u64)> + use<'a> {
        let mut rest = self.0;
        iter::from_fn(move || take(&mut rest))
    }

    /// The minimum for this name: the highest if it has several, and 0 if it has none.
    pub fn of(&self, name: &str) -> u64 {
        self.iter().filter(|it| it.0 == name).map(|it| it.1).max().unwrap_or(0)
    }
}

impl fmt::Debug for NamedMinimums<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// Takes the first record from `records`, if it is whole and has a name that a guest can have.
fn take<'a>(records: &mut &'a [u8]) -> Option<(&'a str, u64)> {
    let (index, rest) = records.split_first_chunk()?;
    let (size, rest) = rest.split_first_chunk()?;
    let (name, rest) = rest.split_at_checked(u16::from_le_bytes(*size).into())?;
    let name = str::from_utf8(name).ok().filter(|it| (1..=MAX_NAME_SIZE).contains(&it.len()))?;
    *records = rest;
    Some((name, u64::from_le_bytes(*index)))
}
