//! The stored form of a flattened device tree, version 17.

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) const MAGIC: u32 = 0xd00d_feed;
pub(crate) const VERSION: u32 = 17;
pub(crate) const COMPATIBLE_VERSION: u32 = 16;
/// A memory reservation is an address and a size. One that is all zeroes ends the list.
pub(crate) const RESERVATION_SIZE: usize = 16;

pub(crate) mod token {
    pub const BEGIN_NODE: u32 = 1;
    pub const END_NODE: u32 = 2;
    pub const PROPERTY: u32 = 3;
    pub const NOP: u32 = 4;
    pub const END: u32 = 9;
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    pub magic: U32,
    pub total_size: U32,
    pub structure_offset: U32,
    pub strings_offset: U32,
    pub reservations_offset: U32,
    pub version: U32,
    pub compatible_version: U32,
    pub boot_cpu: U32,
    pub strings_size: U32,
    pub structure_size: U32,
}
