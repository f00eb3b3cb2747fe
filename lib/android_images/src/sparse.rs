//! The structures of a sparse image: a [`Header`], then chunks that are each a [`Chunk`] and a
//! body.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The number with which a sparse image starts.
pub const MAGIC: u32 = 0xed26_ff3a;
/// The only major version.
pub const MAJOR_VERSION: u16 = 1;
/// A chunk whose body is its blocks.
pub const RAW: u16 = 0xcac1;
/// A chunk whose body is four bytes that fill its blocks.
pub const FILL: u16 = 0xcac2;
/// A chunk without a body, whose blocks stay as they are.
pub const SKIP: u16 = 0xcac3;
/// A chunk without blocks, whose body is the CRC-32 of all blocks before it.
pub const CHECKSUM: u16 = 0xcac4;

/// The start of a sparse image.
#[derive(Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// [`MAGIC`].
    pub magic: U32,
    /// [`MAJOR_VERSION`].
    pub major: U16,
    /// The minor version, which a reader ignores.
    pub minor: U16,
    /// The offset of the first chunk.
    pub header_size: U16,
    /// The offset of each chunk's body within that chunk.
    pub chunk_header_size: U16,
    /// The size of a block in bytes.
    pub block_size: U32,
    /// The number of blocks in the unpacked image.
    pub blocks: U32,
    /// The number of chunks.
    pub chunks: U32,
    /// The CRC-32 of the unpacked image, or 0.
    pub checksum: U32,
}

/// The start of a chunk.
#[derive(Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Chunk {
    /// [`RAW`], [`FILL`], [`SKIP`] or [`CHECKSUM`].
    pub kind: U16,
    /// Unused.
    pub reserved: U16,
    /// The number of blocks that the chunk stands for in the unpacked image.
    pub blocks: U32,
    /// The size of the chunk in bytes, with this structure.
    pub size: U32,
}
