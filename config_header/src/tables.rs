//! The blobs of entries 4 to 6. Each is a count, that many records, then a data area from which the
//! records' offsets count.

use alloc::vec::Vec;
use core::ffi::CStr;
use core::fmt;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Entry, Error};

/// The most records in one of these entries.
pub const MAX_RECORDS: usize = 256;

const NO_MAP: u32 = 1;
const BUILT_IN_KEY: u16 = 0xffff;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct BlobRecord {
    name: U32,
    offset: U32,
    size: U32,
    compatible: U32,
    flags: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct KeyRecord {
    size: U16,
    offset: U16,
    reserved: [u8; 28],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PolicyRecord {
    rollback_index: U64,
    name: U32,
    key: U16,
    reserved: [u8; 18],
}

/// A record of [`Entry::ReservedMemory`]: bytes that only a guest of one name gets.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReservedBlob<'a> {
    /// The signed name of that guest.
    pub name: &'a str,
    /// The `compatible` of the node that describes the bytes in the guest's tree.
    pub compatible: &'a str,
    /// The bytes, of which there is at least one.
    pub bytes: &'a [u8],
    /// Whether the node has `no-map`.
    pub no_map: bool,
}

impl<'a> ReservedBlob<'a> {
    /// A record with these fields.
    pub fn new(name: &'a str, compatible: &'a str, bytes: &'a [u8], no_map: bool) -> Self {
        Self { name, compatible, bytes, no_map }
    }

    /// Reads all records of the entry. Their bytes must be in order, and must not overlap.
    pub fn read_all(blob: &'a [u8]) -> Result<Vec<Self>, Error> {
        let mut free = 0;
        read(Entry::ReservedMemory, blob, |record: &BlobRecord, data| {
            let offset = Some(record.offset.get() as usize).filter(|&offset| offset >= free)?;
            let bytes = slice(data, offset, record.size.get() as usize)?;
            free = offset + bytes.len();
            let no_map = record.flags.get() & NO_MAP != 0;
            Some(Self::new(text(data, record.name)?, text(data, record.compatible)?, bytes, no_map))
        })
    }

    /// Writes the entry with these records.
    pub fn write_all(blobs: &[Self]) -> Result<Vec<u8>, Error> {
        write(Entry::ReservedMemory, blobs, |blob, data| {
            Some(BlobRecord {
                name: push_text(data, blob.name)?,
                compatible: push_text(data, blob.compatible)?,
                offset: U32::new(push(data, blob.bytes)?),
                size: U32::new(blob.bytes.len().try_into().ok()?),
                flags: if blob.no_map { NO_MAP } else { 0 }.into(),
            })
        })
    }
}

/// Leaves out the bytes, which are often secret.
impl fmt::Debug for ReservedBlob<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReservedBlob").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Reads [`Entry::Keys`]. The keys are in AVB's format, which is not checked here.
pub fn read_keys(blob: &[u8]) -> Result<Vec<&[u8]>, Error> {
    read(Entry::Keys, blob, |record: &KeyRecord, data| {
        slice(data, record.offset.get().into(), record.size.get().into())
            .filter(|_| record.reserved == [0; 28])
    })
}

/// Writes [`Entry::Keys`].
pub fn write_keys(keys: &[&[u8]]) -> Result<Vec<u8>, Error> {
    write(Entry::Keys, keys, |key, data| {
        let size = U16::new(key.len().try_into().ok()?);
        Some(KeyRecord { size, offset: U16::new(push(data, key)?), reserved: [0; 28] })
    })
}

/// A record of [`Entry::RollbackPolicies`]: the one rollback index and the one key with which a
/// guest of this name may boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RollbackPolicy<'a> {
    /// The guest's signed name.
    pub name: &'a str,
    /// The guest's rollback index. `None` forbids the name, and is stored as all ones.
    pub rollback_index: Option<u64>,
    /// The number of the guest's key in [`Entry::Keys`]. `None` is the key inside the firmware.
    pub key: Option<u16>,
}

impl<'a> RollbackPolicy<'a> {
    /// A record with these fields.
    pub fn new(name: &'a str, rollback_index: Option<u64>, key: Option<u16>) -> Self {
        Self { name, rollback_index, key }
    }

    /// Reads all records of the entry.
    pub fn read_all(blob: &'a [u8]) -> Result<Vec<Self>, Error> {
        read(Entry::RollbackPolicies, blob, |record: &PolicyRecord, data| {
            let name = text(data, record.name).filter(|_| record.reserved == [0; 18])?;
            let index = Some(record.rollback_index.get()).filter(|&index| index != u64::MAX);
            Some(Self::new(name, index, Some(record.key.get()).filter(|&key| key != BUILT_IN_KEY)))
        })
    }

    /// Writes the entry with these records.
    pub fn write_all(policies: &[Self]) -> Result<Vec<u8>, Error> {
        write(Entry::RollbackPolicies, policies, |policy, data| {
            Some(PolicyRecord {
                rollback_index: policy.rollback_index.unwrap_or(u64::MAX).into(),
                name: push_text(data, policy.name)?,
                key: policy.key.unwrap_or(BUILT_IN_KEY).into(),
                reserved: [0; 18],
            })
        })
    }
}

fn read<'a, Record: FromBytes + Immutable + 'a, T>(
    entry: Entry,
    blob: &'a [u8],
    mut decode: impl FnMut(&Record, &'a [u8]) -> Option<T>,
) -> Result<Vec<T>, Error> {
    let (count, rest) = U32::read_from_prefix(blob).or(Err(Error::Count(entry)))?;
    let table = <[Record]>::ref_from_prefix_with_elems(rest, count.get() as usize).ok();
    let (records, data) =
        table.filter(|(records, _)| records.len() <= MAX_RECORDS).ok_or(Error::Count(entry))?;
    let mut all = Vec::with_capacity(records.len());
    for record in records {
        all.push(decode(record, data).ok_or(Error::Record { entry, index: all.len() })?);
    }
    Ok(all)
}

fn write<T, Record: IntoBytes + Immutable>(
    entry: Entry,
    items: &[T],
    encode: impl Fn(&T, &mut Vec<u8>) -> Option<Record>,
) -> Result<Vec<u8>, Error> {
    if items.len() > MAX_RECORDS {
        return Err(Error::Count(entry));
    }
    let (mut table, mut data) = ((items.len() as u32).to_le_bytes().to_vec(), Vec::new());
    for (index, item) in items.iter().enumerate() {
        table.extend_from_slice(
            encode(item, &mut data).ok_or(Error::Record { entry, index })?.as_bytes(),
        );
    }
    Ok([table, data].concat())
}

fn slice(data: &[u8], offset: usize, size: usize) -> Option<&[u8]> {
    data.get(offset..)?.get(..size).filter(|bytes| !bytes.is_empty())
}

fn text(data: &[u8], offset: U32) -> Option<&str> {
    CStr::from_bytes_until_nul(data.get(offset.get() as usize..)?).ok()?.to_str().ok()
}

/// Appends `bytes` to the data area. Returns their offset, if they are not empty and the offset
/// fits its field.
fn push<Offset: TryFrom<usize>>(data: &mut Vec<u8>, bytes: &[u8]) -> Option<Offset> {
    let offset = data.len().try_into().ok().filter(|_| !bytes.is_empty());
    data.extend_from_slice(bytes);
    offset
}

fn push_text(data: &mut Vec<u8>, text: &str) -> Option<U32> {
    push(data, &[text.as_bytes(), &[0]].concat()).filter(|_| !text.contains('\0')).map(U32::new)
}
