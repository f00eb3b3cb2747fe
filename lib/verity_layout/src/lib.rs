//! The layout of a dm-verity hash tree on a disk: veritysetup's superblock, and the tree's levels.

#![no_std]
#![forbid(unsafe_code)]

use core::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The number of blocks in each level of the tree over `data_blocks`, from the bottom up. One block
/// of data needs no level. `fan_out`, the number of digests in a block of the tree, is at least 2.
pub fn level_sizes(data_blocks: u64, fan_out: u64) -> impl Iterator<Item = u64> {
    let above = move |&blocks: &u64| (blocks > 1).then(|| blocks.div_ceil(fan_out));
    core::iter::successors(above(&data_blocks), above)
}

/// What veritysetup puts before a tree, to describe it. Linux never reads it.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 8],
    version: U32,
    hash_type: U32,
    uuid: [u8; 16],
    algorithm: [u8; 32],
    data_block_size: U32,
    hash_block_size: U32,
    data_blocks: U64,
    salt_size: U16,
    padding: [u8; 6],
    salt: [u8; 256],
    more_padding: [u8; 168],
}

const _: () = assert!(size_of::<Superblock>() == 512 && offset_of!(Superblock, salt) == 88);

impl Superblock {
    /// The superblock of a tree without a salt. Its UUID comes from the `root` hash, so the same
    /// data always gives the same superblock. `algorithm` is a name such as `sha256`.
    pub fn new(
        algorithm: &[u8],
        data_block_size: u32,
        hash_block_size: u32,
        data_blocks: u64,
        root: &[u8],
    ) -> Self {
        let mut uuid: [u8; 16] = padded(root);
        // The version for a UUID that is made in a way of one's own, and the usual variant.
        (uuid[6], uuid[8]) = (uuid[6] & 0x0f | 0x80, uuid[8] & 0x3f | 0x80);
        Self {
            magic: *b"verity\0\0",
            version: 1.into(),
            hash_type: 1.into(),
            uuid,
            algorithm: padded(algorithm),
            data_block_size: data_block_size.into(),
            hash_block_size: hash_block_size.into(),
            data_blocks: data_blocks.into(),
            ..Self::new_zeroed()
        }
    }

    /// Whether the two agree in all but their UUID and their salt.
    pub fn has_same_shape(&self, other: &Self) -> bool {
        let shape = |it: &Self| {
            let sizes = (it.data_block_size, it.hash_block_size, it.data_blocks);
            (it.magic, it.version, it.hash_type, it.algorithm, sizes)
        };
        shape(self) == shape(other)
    }

    /// The bytes that are hashed before each block.
    pub fn salt(&self) -> &[u8] {
        self.salt.get(..self.salt_size.into()).unwrap_or(&self.salt)
    }
}

/// The first `N` of `bytes`, with zeroes for those that it lacks.
fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    core::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}
