//! The config data that a loader appends to pvmfw: a header, a table of entries, and their blobs.
//!
//! ```
//! use config_header::{Builder, Config, Entry, Version};
//!
//! let bytes = Builder::new(b"handover").blob(Entry::Overlay, b"overlay").build()?;
//! let config = Config::parse(&bytes)?;
//! assert_eq!(config.version(), Version::V1_0);
//! assert_eq!(config.get(Entry::Overlay), Some(&b"overlay"[..]));
//! # Ok::<(), config_header::Error>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod format;
mod read;
mod tables;
mod write;

pub use format::{Entry, Version, offset_after};
pub use read::Config;
pub use tables::{MAX_RECORDS, ReservedBlob, RollbackPolicy, read_keys, write_keys};
pub use write::Builder;

/// Why config data cannot be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("{0} bytes are too few for a header")]
    NoHeader(usize),
    #[error("the magic is {0:#010x}, not {magic:#010x}", magic = format::MAGIC)]
    Magic(u32),
    #[error("version {0} is not supported")]
    Version(Version),
    #[error("the total size is {size}, but must be between {min} and {max}")]
    TotalSize { size: usize, min: usize, max: usize },
    #[error("{0} is mandatory, but missing")]
    Missing(Entry),
    #[error("{entry} is at offset {offset}, which is not a multiple of 8")]
    Misaligned { entry: Entry, offset: usize },
    #[error("{entry} is at offset {offset}, but what comes before it ends at {free}")]
    Overlap { entry: Entry, offset: usize, free: usize },
    #[error("{entry} has {size} bytes at offset {offset}, past the total size of {total}")]
    OutOfBounds { entry: Entry, offset: usize, size: usize, total: usize },
    #[error("{entry} needs version {}, not {version}", entry.since())]
    NotInVersion { entry: Entry, version: Version },
    #[error("{0} counts more records than it holds, or more than {MAX_RECORDS}")]
    Count(Entry),
    #[error("record {index} of {entry} is malformed")]
    Record { entry: Entry, index: usize },
    #[error("the blobs do not fit in 4 GiB")]
    TooLarge,
}
