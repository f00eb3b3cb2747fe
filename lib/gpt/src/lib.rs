//! The GUID partition table (GPT). The caller reads and writes the disk.
//!
//! A disk has two copies of the table, and each is a [`Header`] and an array of [`Entry`]s. The
//! primary header is in block 1, and the backup in the last block. [`Table`] checks that one copy
//! is intact. It does not look at what the entries say: whether a partition may overlap another,
//! and whether the backup may stand in, is for the caller to decide.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod read;
mod write;

use crc::{Crc, NoTable};
use gpt_disk_types::Crc32;
pub use gpt_disk_types::{
    GptHeader as Header, GptPartitionEntry as Entry, GptPartitionName as Name, Guid,
};

pub use self::read::{Error, Table};
pub use self::write::{NEW_TABLE_ENTRIES, ascii_name, linux_data, seal, write};

/// The bytes with which a header starts.
pub const SIGNATURE: &[u8] = b"EFI PART";
/// The block that holds the primary header.
pub const PRIMARY_BLOCK: u64 = 1;
/// The size of a [`Header`] in bytes.
pub const HEADER_SIZE: usize = size_of::<Header>();
/// The size of an [`Entry`] in bytes. A table with larger entries is refused.
pub const ENTRY_SIZE: usize = size_of::<Entry>();
/// The most entries in a table that is read. Partitioning tools write 128.
pub const MAX_ENTRIES: usize = 1024;

/// Without a lookup table, which would add 1 KiB to the firmware.
static CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&Crc32::ALGORITHM);
