//! The instance disk, in Android's layout: a GPT partition named `vm-instance`, in which the
//! firmware keeps one sealed [`Record`] beside the guest's own entries.
//!
//! The disk is the host's, so it is not trusted. Each block is read once, and nothing on it is
//! believed except a record that decrypts under the caller's key.
//!
//! ```
//! use instance_disk::{Entry, Partition, Record};
//!
//! let mut disk = instance_disk::create(&[1; 32]);
//! let record = Record { code: [2; 64], authority: [3; 64], salt: [4; 64], mode: 1 };
//! let partition = Partition::find(&mut disk)?.expect("a new disk has one");
//! if let Entry::Free(place) = partition.entry(&mut disk, &[5; 32])? {
//!     place.store(&mut disk, &record, &[5; 32], &[6; 12])?;
//! }
//! let entry = partition.entry(&mut disk, &[5; 32])?;
//! assert!(matches!(entry, Entry::Stored(found) if found == record));
//! # Ok::<(), instance_disk::Error>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod create;
mod gpt;
mod partition;
mod record;

use alloc::vec::Vec;

pub use create::create;
pub use partition::{Entry, FreePlace, Partition};
pub use record::Record;

/// The size of a block.
pub const BLOCK_SIZE: usize = 512;
/// One block.
pub type Block = [u8; BLOCK_SIZE];

/// The most entries that may come before the firmware's in the partition.
pub const MAX_ENTRIES: usize = 256;

/// Why an instance disk cannot be used. None of these may be taken for a new instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("{0}")]
    Device(&'static str),
    #[error("the partition does not lie within the disk")]
    Bounds,
    #[error("the partition does not start with the header of version 1")]
    Header,
    #[error("the partition is full")]
    Full,
    #[error("the partition has more than {MAX_ENTRIES} entries")]
    TooManyEntries,
    #[error("the record has {0} bytes, not {size}", size = record::SEALED_SIZE)]
    RecordSize(u64),
    #[error("the record does not open: it was changed, or it is another device's")]
    Seal,
}

/// A block device. Its failures are [`Error::Device`].
pub trait Disk {
    /// How many blocks it claims to have.
    fn blocks(&self) -> u64;

    /// Reads one block.
    fn read(&mut self, index: u64) -> Result<Block, Error>;

    /// Writes one block, and returns when that would survive a power cut.
    fn write(&mut self, index: u64, block: &Block) -> Result<(), Error>;
}

/// A disk image in memory.
impl Disk for Vec<u8> {
    fn blocks(&self) -> u64 {
        (self.len() / BLOCK_SIZE) as u64
    }

    fn read(&mut self, index: u64) -> Result<Block, Error> {
        block_of(self, index).map(|block| *block)
    }

    fn write(&mut self, index: u64, block: &Block) -> Result<(), Error> {
        block_of(self, index).map(|place| *place = *block)
    }
}

fn block_of(image: &mut [u8], index: u64) -> Result<&mut Block, Error> {
    let block =
        usize::try_from(index).ok().and_then(|index| image.as_chunks_mut().0.get_mut(index));
    block.ok_or(Error::Device("a block lies past the end of the disk"))
}

/// `bytes`, then zeroes.
fn padded(bytes: &[u8]) -> Block {
    core::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}
