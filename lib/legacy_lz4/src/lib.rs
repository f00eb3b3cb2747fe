//! The legacy lz4 format, which `lz4 -l` writes and Linux's build uses for a kernel.
//!
//! A stream is [`MAGIC`], then blocks that are each a little-endian size and that many packed
//! bytes. It has no checksum and no mark at its end. Linux's build appends the unpacked size, which
//! looks like the start of one more block, so the caller decides where to stop.

#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "pack")]
extern crate alloc;

use lz4_flex::block::DecompressError;

/// The bytes with which a stream starts.
pub const MAGIC: &[u8] = b"\x02\x21\x4c\x18";
/// The unpacked size of each block but the last.
pub const BLOCK_SIZE: usize = 8 << 20;

/// Why a block cannot be unpacked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The block's size is more than the bytes that are left.
    #[error("it is cut short")]
    CutShort,
    /// The block unpacks to more than the caller has room for.
    #[error("{0}")]
    NoRoom(DecompressError),
    /// The block's bytes are not valid lz4.
    #[error("{0}")]
    Damaged(DecompressError),
}

/// The blocks of a stream that have not been unpacked yet.
#[derive(Debug)]
pub struct Blocks<'a>(&'a [u8]);

impl<'a> Blocks<'a> {
    /// The blocks of `stream`, if it starts with [`MAGIC`].
    pub fn of(stream: &'a [u8]) -> Option<Self> {
        stream.strip_prefix(MAGIC).map(Self)
    }

    /// The bytes behind the last block that was unpacked.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Unpacks the next block to the start of `out`, and returns its size. It returns `None` if no
    /// size follows, or if that size is 0, as in the padding of a partition.
    pub fn unpack_next(&mut self, out: &mut [u8]) -> Result<Option<usize>, Error> {
        let Some((&size, rest)) = self.0.split_first_chunk().filter(|it| *it.0 != [0; 4]) else {
            return Ok(None);
        };
        let packed;
        (packed, self.0) =
            rest.split_at_checked(u32::from_le_bytes(size) as usize).ok_or(Error::CutShort)?;
        lz4_flex::block::decompress_into(packed, out).map(Some).map_err(|error| match error {
            DecompressError::OutputTooSmall { .. } => Error::NoRoom(error),
            _ => Error::Damaged(error),
        })
    }
}

/// Compresses `plain` into a stream.
#[cfg(feature = "pack")]
pub fn pack(plain: &[u8]) -> alloc::vec::Vec<u8> {
    let mut stream = MAGIC.to_vec();
    for block in plain.chunks(BLOCK_SIZE).map(lz4_flex::block::compress) {
        stream.extend((block.len() as u32).to_le_bytes());
        stream.extend(block);
    }
    stream
}
