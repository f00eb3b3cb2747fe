//! The structures as they are stored, shared by the verifier and the signer.

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::Error;

pub(crate) const FOOTER_MAGIC: [u8; 4] = *b"AVBf";
pub(crate) const VBMETA_MAGIC: [u8; 4] = *b"AVB0";
pub(crate) const MAJOR_VERSION: u32 = 1;
pub(crate) const BLOCK_ALIGNMENT: usize = 64;
pub(crate) const DESCRIPTOR_ALIGNMENT: usize = 8;

/// In the flags of a descriptor that names a partition: the name gets no `_a` or `_b`.
pub(crate) const NO_SLOT_SUFFIX: u32 = 1;

pub(crate) mod tag {
    pub const PROPERTY: u64 = 0;
    pub const HASH_TREE: u64 = 1;
    pub const HASH: u64 = 2;
    pub const COMMAND_LINE: u64 = 3;
    pub const CHAIN: u64 = 4;
}

macro_rules! stored {
    ($(struct $name:ident { $($field:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
        #[repr(C)]
        pub(crate) struct $name {
            $(pub $field: $type,)*
        }
    )*};
}

stored! {
    struct Span {
        offset: U64,
        size: U64,
    }

    struct Footer {
        magic: [u8; 4],
        major: U32,
        minor: U32,
        original_size: U64,
        vbmeta: Span,
        reserved: [u8; 28],
    }

    struct Header {
        magic: [u8; 4],
        major: U32,
        minor: U32,
        authentication_size: U64,
        auxiliary_size: U64,
        algorithm: U32,
        hash: Span,
        signature: Span,
        key: Span,
        key_metadata: Span,
        descriptors: Span,
        rollback_index: U64,
        flags: U32,
        rollback_location: U32,
        release: [u8; 48],
        reserved: [u8; 80],
    }

    struct DescriptorHeader {
        tag: U64,
        size: U64,
    }

    struct HashHeader {
        image_size: U64,
        algorithm: [u8; 32],
        partition_size: U32,
        salt_size: U32,
        digest_size: U32,
        flags: U32,
        reserved: [u8; 60],
    }

    struct HashTreeHeader {
        version: U32,
        image_size: U64,
        tree: Span,
        data_block_size: U32,
        hash_block_size: U32,
        fec_roots: U32,
        fec: Span,
        algorithm: [u8; 32],
        partition_size: U32,
        salt_size: U32,
        digest_size: U32,
        flags: U32,
        reserved: [u8; 60],
    }

    struct ChainHeader {
        rollback_location: U32,
        partition_size: U32,
        key_size: U32,
        flags: U32,
        reserved: [u8; 60],
    }

    struct PropertyHeader {
        key_size: U64,
        value_size: U64,
    }

    struct CommandLineHeader {
        flags: U32,
        size: U32,
    }
}

const _: () = assert!(size_of::<Footer>() == 64 && size_of::<Header>() == 256);

impl Span {
    pub fn within<'a>(&self, block: &'a [u8], name: &'static str) -> Result<&'a [u8], Error> {
        let mut cursor = Cursor { rest: block, name };
        cursor.take(self.offset.get())?;
        cursor.take(self.size.get())
    }
}

/// Reads a slice from its front, piece by piece. No size is ever added to another, so none can
/// wrap.
pub(crate) struct Cursor<'a> {
    pub rest: &'a [u8],
    /// What an error calls the thing being read.
    pub name: &'static str,
}

impl<'a> Cursor<'a> {
    pub fn take(&mut self, size: impl Into<u64>) -> Result<&'a [u8], Error> {
        let size = usize::try_from(size.into()).ok();
        let split = size.and_then(|size| self.rest.split_at_checked(size));
        let (piece, rest) = split.ok_or(Error::OutOfBounds(self.name))?;
        self.rest = rest;
        Ok(piece)
    }

    pub fn read<T: FromBytes + KnownLayout + Immutable>(&mut self) -> Result<&'a T, Error> {
        let (value, rest) = T::ref_from_prefix(self.rest).or(Err(Error::OutOfBounds(self.name)))?;
        self.rest = rest;
        Ok(value)
    }
}
