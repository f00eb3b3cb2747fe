//! A disk, and its partitions by name.

#[cfg(feature = "std")]
mod file;
mod gpt;

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{fmt, vec};

use avb::Footer;
pub use pvmfw_gpt::Guid;

#[cfg(feature = "std")]
pub use self::file::FileDisk;
pub use self::gpt::format;
use crate::{Cause, Result};

/// How often a read is tried before it counts as an I/O error.
const READ_ATTEMPTS: usize = 3;

/// A block device that takes any offset and size. Its caller stays within [`size`](Self::size).
pub trait Disk {
    /// The disk's size in bytes.
    fn size(&self) -> u64;

    /// The size of a block in bytes. The partition table counts in blocks.
    fn block_size(&self) -> u64 {
        512
    }

    /// Fills `buffer` with the bytes at `offset`.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result;

    /// Writes `bytes`. Until a flush, a power cut may keep any part of them.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result;

    /// Returns once every write so far would survive a power cut.
    fn flush(&mut self) -> Result;

    /// Drops what is cached of the disk, so that a read shows what it really holds.
    fn forget(&mut self) {}
}

/// Reads from `disk`, and tries again at once if that fails.
fn read(disk: &mut dyn Disk, offset: u64, buffer: &mut [u8]) -> Result {
    let first = disk.read(offset, buffer);
    (1..READ_ATTEMPTS)
        .fold(first, |result, _| result.or_else(|_| disk.read(offset, buffer)))
        .map_err(|error| error.with_cause(Cause::DiskIo))
}

/// Named images to verify: a disk's partitions, or those of an update.
pub trait Source {
    /// The size in bytes of the image `name`.
    fn size(&self, name: &str) -> Result<u64>;

    /// Fills `buffer` from within the image.
    fn read(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> Result;

    /// Like [`read`](Self::read), for a `size` that the caller has bounded.
    fn read_vec(&mut self, name: &str, offset: u64, size: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; size];
        self.read(name, offset, &mut bytes).map(|()| bytes)
    }
}

/// A partition. It lies within the disk, and overlaps neither a table nor another partition.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Partition {
    /// The partition's name. No other has it, unless it is empty.
    pub name: String,
    /// The partition's place in the table, from 1.
    pub number: usize,
    /// The partition's unique GUID, which Linux calls its PARTUUID.
    pub guid: Guid,
    /// The offset of the partition on the disk.
    pub start: u64,
    /// The partition's size in bytes.
    pub size: u64,
}

/// A disk with a valid GPT. Nothing is read or written outside a partition.
pub struct Drive<'a> {
    disk: &'a mut dyn Disk,
    partitions: Vec<Partition>,
}

impl<'a> Drive<'a> {
    /// Reads the primary partition table or, if that is damaged, the backup.
    pub fn open(disk: &'a mut dyn Disk) -> Result<Self> {
        let partitions = gpt::read(disk).map_err(|error| {
            let cause = if error.is_io() { Cause::PartitionTableIo } else { error.cause() };
            error.of("the partition table").with_cause(cause)
        })?;
        Ok(Self { disk, partitions })
    }

    /// Every partition, in the table's order.
    pub fn partitions(&self) -> &[Partition] {
        &self.partitions
    }

    /// The partition with this name.
    pub fn partition(&self, name: &str) -> Result<&Partition> {
        let found = self.partitions.iter().find(|partition| partition.name == name);
        found.ok_or_else(|| fault!(NoPartition, "there is no partition {name:?}"))
    }

    /// Writes within a partition.
    pub fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> Result {
        let offset = self.locate(name, offset, bytes.len())?;
        self.disk.write(offset, bytes).map_err(|error| {
            error.of(format_args!("cannot write {name}")).with_cause(Cause::DiskIo)
        })
    }

    /// Call this after writing an image of `size` bytes to the partition `name`. AVB looks for a
    /// footer at the end of the partition, not of the image. So this copies the image's footer
    /// there or, if it has none, clears an older image's.
    pub fn place_footer(&mut self, name: &str, size: u64) -> Result {
        let (mut footer, length) = ([0; Footer::SIZE], Footer::SIZE as u64);
        let end = self.size(name)?;
        if size.saturating_add(length) > end {
            return Ok(());
        }
        if let Some(start) = size.checked_sub(length) {
            self.read(name, start, &mut footer)?;
        }
        if Footer::locate(&footer, size).is_err() {
            footer.fill(0);
        }
        if self.read_vec(name, end - length, footer.len())? == footer {
            return Ok(());
        }
        self.write(name, end - length, &footer)
    }

    /// Returns once every write so far would survive a power cut.
    pub fn flush(&mut self) -> Result {
        self.disk.flush().map_err(|error| error.with_cause(Cause::DiskIo))
    }

    /// Flushes, and drops the disk's cache, so that the next read shows what the disk really holds.
    pub fn flush_and_forget(&mut self) -> Result {
        self.flush().map(|()| self.disk.forget())
    }

    /// The offset on the disk of `size` bytes at `offset` in a partition, if they lie within it.
    fn locate(&self, name: &str, offset: u64, size: usize) -> Result<u64> {
        let partition = self.partition(name)?;
        demand!(
            partition.size.checked_sub(offset).is_some_and(|room| size as u64 <= room),
            NoSpace,
            "{size} bytes at {offset} lie outside {name}, which has {}",
            partition.size
        );
        Ok(partition.start + offset)
    }
}

impl Source for Drive<'_> {
    fn size(&self, name: &str) -> Result<u64> {
        Ok(self.partition(name)?.size)
    }

    fn read(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> Result {
        let offset = self.locate(name, offset, buffer.len())?;
        read(self.disk, offset, buffer)
            .map_err(|error| error.of(format_args!("cannot read {name}")))
    }
}

impl fmt::Debug for Drive<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.partitions).finish()
    }
}
