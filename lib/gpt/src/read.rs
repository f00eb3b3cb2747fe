//! Checking one copy of the table.

use core::fmt;
use core::ops::Range;

use crc::{Digest, NoTable};

use crate::{CRC, ENTRY_SIZE, Entry, HEADER_SIZE, Header, MAX_ENTRIES};

/// Why a copy of the table cannot be used. Each message has the table as its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("there is none")]
    NoSignature,
    #[error("its header is damaged")]
    HeaderChecksum,
    #[error("it must have at most {MAX_ENTRIES} entries of {ENTRY_SIZE} bytes")]
    UnsupportedSize,
    #[error("it lies outside the disk")]
    OutsideDisk,
    #[error("it is damaged")]
    EntriesChecksum,
}

/// A copy of the table whose header is valid, and whose entries are being read.
///
/// Pass each entry in [`blocks`](Self::blocks) to [`read_entry`](Self::read_entry), in order. No
/// entry is known to be intact until [`finish`](Self::finish) has succeeded. So the caller needs
/// memory for only one block at a time, and reads no block twice.
pub struct Table {
    blocks: Range<u64>,
    entries_left: usize,
    checksum: Digest<'static, u32, NoTable>,
    expected_checksum: u32,
}

impl Table {
    /// Checks the `header` of a disk that has `disk_blocks` blocks of `block_size` bytes.
    #[inline]
    pub fn open(
        header: &[u8; HEADER_SIZE],
        block_size: u64,
        disk_blocks: u64,
    ) -> Result<Self, Error> {
        let header: Header = bytemuck::pod_read_unaligned(header);
        if !header.is_signature_valid() {
            return Err(Error::NoSignature);
        }
        if header.header_crc32 != header.calculate_header_crc32() {
            return Err(Error::HeaderChecksum);
        }
        let entries = header.number_of_partition_entries.to_u32() as usize;
        let entry_size = header.size_of_partition_entry.to_u32() as usize;
        if entry_size != ENTRY_SIZE || entries > MAX_ENTRIES || block_size == 0 {
            return Err(Error::UnsupportedSize);
        }
        let start = header.partition_entry_lba.to_u64();
        let end = start.checked_add(((entries * ENTRY_SIZE) as u64).div_ceil(block_size));
        Ok(Self {
            blocks: start..end.filter(|&end| end <= disk_blocks).ok_or(Error::OutsideDisk)?,
            entries_left: entries,
            checksum: CRC.digest(),
            expected_checksum: header.partition_entry_array_crc32.0.to_u32(),
        })
    }

    /// The blocks that hold the entries. They lie within the disk.
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// How many entries have not been read yet, used or not.
    pub fn entries_left(&self) -> usize {
        self.entries_left
    }

    /// Takes the next entry, and returns it if it is in use. Whatever follows the last entry in its
    /// block is ignored.
    #[inline]
    pub fn read_entry(&mut self, bytes: &[u8; ENTRY_SIZE]) -> Option<Entry> {
        self.entries_left = self.entries_left.checked_sub(1)?;
        self.checksum.update(bytes);
        Some(bytemuck::cast(*bytes)).filter(Entry::is_used)
    }

    /// Checks the entries that were read against the header's checksum.
    #[inline]
    pub fn finish(self) -> Result<(), Error> {
        let is_intact = self.checksum.finalize() == self.expected_checksum;
        is_intact.then_some(()).ok_or(Error::EntriesChecksum)
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("blocks", &self.blocks).finish_non_exhaustive()
    }
}
