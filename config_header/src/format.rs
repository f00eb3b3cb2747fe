//! The header, the versions and the entries, which the reader and the writer share.

use core::fmt;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) const MAGIC: u32 = 0x666d_7670;
pub(crate) const BLOB_ALIGNMENT: usize = 8;
pub(crate) const ENTRY_COUNT: usize = Entry::ALL.len();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    pub magic: U32,
    pub version: U32,
    pub total_size: U32,
    pub flags: U32,
}

/// One row of the entry table: where a blob is, counted from the start of the header.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct BlobRange {
    pub offset: U32,
    pub size: U32,
}

/// Where config data starts behind an image of `image_size` bytes: at the next 4 KiB boundary.
pub const fn offset_after(image_size: u32) -> u64 {
    (image_size as u64).next_multiple_of(4096)
}

/// A version of the format. A higher minor version only adds entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub(crate) u32);

impl Version {
    /// The first version.
    pub const V1_0: Self = Self::new(1, 0);
    /// The highest version whose entries this crate knows.
    pub const LATEST: Self = Self::new(1, 4);

    /// The version `major.minor`.
    pub const fn new(major: u16, minor: u16) -> Self {
        Self((major as u32) << 16 | minor as u32)
    }

    /// The number before the dot.
    pub const fn major(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// The number after the dot.
    pub const fn minor(self) -> u16 {
        (self.0 & 0xffff) as u16
    }

    /// How many of the known entries this version's table has.
    pub(crate) fn entry_count(self) -> usize {
        Entry::ALL.iter().filter(|entry| entry.since() <= self).count()
    }

    pub(crate) fn table_end(self) -> usize {
        size_of::<Header>() + self.entry_count() * size_of::<BlobRange>()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major(), self.minor())
    }
}

/// A row of the entry table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Entry {
    /// The DICE handover, the only mandatory blob.
    Handover,
    /// An overlay for the guest's tree.
    Overlay,
    /// An overlay with the devices that may be assigned.
    VmDtbo,
    /// A tree with the values that some properties of the host's tree must have.
    ReferenceTree,
    /// Blobs that only the guest with a given signed name gets.
    ReservedMemory,
    /// More AVB keys that may sign guests.
    Keys,
    /// Fixed rollback indexes for named guests.
    RollbackPolicies,
}

impl Entry {
    /// Every entry, in the table's order.
    pub const ALL: &[Self] = &[
        Self::Handover,
        Self::Overlay,
        Self::VmDtbo,
        Self::ReferenceTree,
        Self::ReservedMemory,
        Self::Keys,
        Self::RollbackPolicies,
    ];

    /// The first version that has this entry.
    pub const fn since(self) -> Version {
        let minor = match self {
            Self::Handover | Self::Overlay => 0,
            Self::VmDtbo => 1,
            Self::ReferenceTree => 2,
            Self::ReservedMemory => 3,
            Self::Keys | Self::RollbackPolicies => 4,
        };
        Version::new(1, minor)
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Self::Handover => "handover",
            Self::Overlay => "overlay",
            Self::VmDtbo => "VM DTBO",
            Self::ReferenceTree => "reference tree",
            Self::ReservedMemory => "reserved memory",
            Self::Keys => "keys",
            Self::RollbackPolicies => "rollback policies",
        };
        write!(f, "entry {} ({name})", *self as usize)
    }
}
