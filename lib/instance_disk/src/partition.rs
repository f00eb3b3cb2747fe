//! The partition: a header block, then entries of one header block and a payload in whole blocks.

use core::ops::Range;

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::record::SEALED_SIZE;
use crate::{BLOCK_SIZE, Disk, Error, MAX_ENTRIES, Record, gpt, padded};

/// The start of the partition: its magic, and the version 1.
pub(crate) const HEADER: &[u8] = b"Android-VM-instance\x01\x00";
/// The UUID in the header of an entry that is not in use.
const FREE: [u8; 16] = [0; 16];
/// The UUID that marks the firmware's entry.
const OURS: [u8; 16] = 0x90d2174a_038a_4bc6_adf3_824848fc5825_u128.to_be_bytes();

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct EntryHeader {
    uuid: [u8; 16],
    payload_size: U64,
    zeroes: [u8; BLOCK_SIZE - 24],
}

/// A `vm-instance` partition that lies within its disk, and starts with the right header.
#[derive(Clone, Debug)]
pub struct Partition(Range<u64>);

/// What a partition holds for the firmware.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub enum Entry {
    /// A record that has been decrypted and authenticated.
    Stored(Record),
    /// No record yet.
    Free(FreePlace),
}

/// Two free blocks behind the last entry.
#[derive(Debug)]
pub struct FreePlace {
    header: u64,
    payload: u64,
}

impl Partition {
    /// Finds the partition, if `disk` has a valid GPT with one.
    pub fn find(disk: &mut dyn Disk) -> Result<Option<Self>, Error> {
        let Some(blocks) = gpt::find(disk)? else { return Ok(None) };
        if disk.read(blocks.start)?.starts_with(HEADER) {
            Ok(Some(Self(blocks)))
        } else {
            Err(Error::Header)
        }
    }

    /// Opens the firmware's record with the loader's `cdi_seal`. Others' entries are skipped.
    pub fn entry(&self, disk: &mut dyn Disk, cdi_seal: &[u8; 32]) -> Result<Entry, Error> {
        let mut block = self.0.start.saturating_add(1);
        for _ in 0..=MAX_ENTRIES {
            // Our entry, and a place for it, each take two blocks.
            let payload = block.saturating_add(1);
            if payload >= self.0.end {
                return Err(Error::Full);
            }
            let header: EntryHeader = transmute!(disk.read(block)?);
            match (header.uuid, header.payload_size.get()) {
                (FREE, _) => return Ok(Entry::Free(FreePlace { header: block, payload })),
                (OURS, size) if size != SEALED_SIZE as u64 => return Err(Error::RecordSize(size)),
                (OURS, _) => {
                    return Record::open(&disk.read(payload)?, cdi_seal).map(Entry::Stored);
                }
                (_, size) => block = payload.saturating_add(size.div_ceil(BLOCK_SIZE as u64)),
            }
        }
        Err(Error::TooManyEntries)
    }
}

impl FreePlace {
    /// Seals and stores `record`. `nonce` must be random. The payload goes first, so that a power
    /// cut leaves either a whole entry or a place that is still free.
    pub fn store(
        self,
        disk: &mut dyn Disk,
        record: &Record,
        cdi_seal: &[u8; 32],
        nonce: &[u8; 12],
    ) -> Result<(), Error> {
        disk.write(self.payload, &padded(&record.seal(cdi_seal, nonce)?))?;
        let header =
            EntryHeader { uuid: OURS, payload_size: (SEALED_SIZE as u64).into(), zeroes: [0; _] };
        disk.write(self.header, &transmute!(header))
    }
}
