//! The descriptors that only a device's bootloader reads.

use crate::layout::{ChainHeader, Cursor, HashTreeHeader, NO_SLOT_SUFFIX};
use crate::{Error, PublicKey};

/// A chain descriptor: a partition has its own vbmeta, under its own key.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Chain<'a> {
    /// The partition's name.
    pub partition: &'a [u8],
    /// Which of the device's stored indexes the partition's rollback index belongs to.
    pub rollback_location: u32,
    /// The one key that may sign the partition's vbmeta.
    pub key: PublicKey<'a>,
    /// Whether an A/B device adds its slot's suffix to the name.
    pub has_slots: bool,
}

impl<'a> Chain<'a> {
    /// Reads the body of a [`Descriptor::Chain`](crate::Descriptor::Chain).
    pub fn parse(body: &'a [u8]) -> Result<Self, Error> {
        let mut body = Cursor { rest: body, name: "content of a chain descriptor" };
        let header = body.read::<ChainHeader>()?;
        Ok(Self {
            partition: body.take(header.partition_size)?,
            key: PublicKey::parse(body.take(header.key_size)?)?,
            rollback_location: header.rollback_location.get(),
            has_slots: header.flags.get() & NO_SLOT_SUFFIX == 0,
        })
    }
}

/// A hash tree descriptor: what dm-verity needs to know of a partition. Error correction is left
/// out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashTree<'a> {
    /// The partition's name.
    pub partition: &'a [u8],
    /// The version of dm-verity's format.
    pub version: u32,
    /// How many bytes of data there are.
    pub image_size: u64,
    /// Where the tree starts in the partition.
    pub tree_offset: u64,
    /// The size of the tree in bytes.
    pub tree_size: u64,
    /// The size of a block of data.
    pub data_block_size: u32,
    /// The size of a block of the tree.
    pub hash_block_size: u32,
    /// The hash algorithm, by Linux's name for it.
    pub algorithm: &'a [u8],
    /// What is hashed before each block.
    pub salt: &'a [u8],
    /// The root hash. It is empty where the device is meant to store one.
    pub root: &'a [u8],
    /// Whether an A/B device adds its slot's suffix to the name.
    pub has_slots: bool,
}

impl<'a> HashTree<'a> {
    /// An unsalted SHA-256 tree of blocks of 4 KiB, at the place `tree` in its partition.
    pub fn new(
        partition: &'a str,
        image_size: u64,
        tree: core::ops::Range<u64>,
        root: &'a [u8],
    ) -> Self {
        Self {
            partition: partition.as_bytes(),
            version: 1,
            image_size,
            tree_offset: tree.start,
            tree_size: tree.end.saturating_sub(tree.start),
            data_block_size: 4096,
            hash_block_size: 4096,
            algorithm: b"sha256",
            salt: &[],
            root,
            has_slots: true,
        }
    }

    /// Reads the body of a [`Descriptor::HashTree`](crate::Descriptor::HashTree).
    pub fn parse(body: &'a [u8]) -> Result<Self, Error> {
        let mut body = Cursor { rest: body, name: "content of a hash tree descriptor" };
        let header = body.read::<HashTreeHeader>()?;
        Ok(Self {
            partition: body.take(header.partition_size)?,
            salt: body.take(header.salt_size)?,
            root: body.take(header.digest_size)?,
            version: header.version.get(),
            image_size: header.image_size.get(),
            tree_offset: header.tree.offset.get(),
            tree_size: header.tree.size.get(),
            data_block_size: header.data_block_size.get(),
            hash_block_size: header.hash_block_size.get(),
            algorithm: header.algorithm.split(|&byte| byte == 0).next().unwrap_or_default(),
            has_slots: header.flags.get() & NO_SLOT_SUFFIX == 0,
        })
    }
}
