//! A root disk as dm-verity reads it: the data, a superblock, then a hash tree with its top first.
//!
//! The hash is SHA-256 and there is no salt, so the same data gives the same disk. A salt would be
//! public, and add nothing.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

#[macro_use]
extern crate terminal;

mod input;
mod prepare;
mod write;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use fast_sha2::{Digest as _, Sha256};
use files::content::file_system;
use verity_layout::{Superblock, level_sizes};
use zerocopy::{FromZeros, IntoBytes};

pub use self::input::open;
pub use self::prepare::prepare;
pub use self::write::write;

pub const HASH_BLOCK: u64 = 4096;
/// The largest root disk. The hashes of the tree's second level stay in memory, and take 64 MiB at
/// this size.
pub const LIMIT: u64 = 1 << 40;
/// The sizes of data blocks that a tree may have. They are ext4's, which cannot be mounted from a
/// device with larger blocks than its own.
const BLOCK_SIZES: [u64; 3] = [4096, 2048, 1024];
const FAN_OUT: u64 = HASH_BLOCK / size_of::<Digest>() as u64;

pub type Digest = [u8; 32];

/// The geometry and the root hash of a disk that has a tree.
pub fn examine(path: &Path) -> Result<Option<(Geometry, Digest)>> {
    let (disk, size) = files::disk::open(path)?;
    Geometry::of(&disk, size)?.map(|found| Ok((found, found.stored_root(&disk)?))).transpose()
}

/// The name of Linux's driver for the file system on a disk, if that is of a known kind.
pub fn file_system_driver(path: &Path) -> Result<Option<&'static str>> {
    let (disk, size) = files::disk::open(path)?;
    let mut head = vec![0; size.min(file_system::HEAD) as usize];
    disk.read_exact_at(&mut head, 0)?;
    Ok(file_system::driver(&head))
}

/// The sizes from which the whole layout of a verified disk follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The size of the data, which is a multiple of [`HASH_BLOCK`] and is the superblock's offset.
    pub data_size: u64,
    pub block_size: u64,
}

impl Geometry {
    /// The geometry of a disk of `size` bytes, if it has a tree already. For each block size only
    /// one amount of data gives that size, so the superblock can be in only one place.
    pub fn of(disk: &File, size: u64) -> Result<Option<Self>> {
        for block_size in BLOCK_SIZES {
            let with = |pages| Self { data_size: pages * HASH_BLOCK, block_size };
            let (mut low, mut high) = (1, size / HASH_BLOCK);
            while low < high {
                let middle = low.midpoint(high);
                if with(middle).size() < size { low = middle + 1 } else { high = middle }
            }
            let found = with(low);
            if found.size() == size
                && found.stored_superblock(disk)?.has_same_shape(&found.superblock(&[0; 32]))
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The root hash that the disk's own tree claims. The data is not checked against it.
    fn stored_root(self, disk: &File) -> Result<Digest> {
        let offset = if self.levels().is_empty() { 0 } else { self.data_size + HASH_BLOCK };
        hash_block(disk, offset, &self.salted(disk)?)
    }

    /// Whether each block of the disk's tree has the hash that the level above gives for it. If
    /// not, something else has been written there. The data is not held against the tree.
    fn has_whole_tree(self, disk: &File) -> Result<bool> {
        let (salted, mut above) = (self.salted(disk)?, self.data_size + HASH_BLOCK);
        for pair in self.levels().windows(2).rev() {
            let below = above + pair[1] * HASH_BLOCK;
            for index in 0..pair[0] {
                let mut stored = Digest::default();
                disk.read_exact_at(&mut stored, above + index * size_of::<Digest>() as u64)?;
                if hash_block(disk, below + index * HASH_BLOCK, &salted)? != stored {
                    return Ok(false);
                }
            }
            above = below;
        }
        Ok(true)
    }

    /// A hasher that has taken the salt of the disk's own tree. Other tools' trees have one.
    fn salted(self, disk: &File) -> Result<Sha256> {
        Ok(Sha256::new_with_prefix(self.stored_superblock(disk)?.salt()))
    }

    fn stored_superblock(self, disk: &File) -> Result<Superblock> {
        let mut superblock = Superblock::new_zeroed();
        disk.read_exact_at(superblock.as_mut_bytes(), self.data_size)?;
        Ok(superblock)
    }

    /// The number of blocks in each level, from the bottom up. One block of data needs none.
    fn levels(self) -> Vec<u64> {
        level_sizes(self.data_size / self.block_size, FAN_OUT).collect()
    }

    /// The size of the whole disk: the data, the superblock and the tree.
    pub fn size(self) -> u64 {
        self.data_size + HASH_BLOCK * (1 + self.levels().iter().sum::<u64>())
    }

    fn superblock(self, root: &Digest) -> Superblock {
        let blocks = self.data_size / self.block_size;
        Superblock::new(b"sha256", self.block_size as u32, HASH_BLOCK as u32, blocks, root)
    }

    /// Kernel arguments under systemd's names. They say all that our initramfs needs, so it never
    /// reads the superblock, which the host can change.
    pub fn arguments(self, root: &Digest, device: &str) -> String {
        let mut options = format!("hash-offset={}", self.data_size);
        if self.block_size != HASH_BLOCK {
            options += &format!(",data-block-size={}", self.block_size);
        }
        format!(
            "roothash={} systemd.verity_root_data={device} systemd.verity_root_hash={device} \
             systemd.verity_root_options={options}",
            hex::encode(root)
        )
    }
}

fn hash_block(disk: &File, offset: u64, salted: &Sha256) -> Result<Digest> {
    let mut block = [0; HASH_BLOCK as usize];
    disk.read_exact_at(&mut block, offset)?;
    Ok(salted.clone().chain_update(block).finalize().into())
}
