//! Where dm-integrity keeps its journal, its tags and the data. All of it follows from two numbers in
//! the header, and stored disks depend on every constant here.

use std::ops::RangeInclusive;

use super::Error;

/// The room of our header on the disk, and of dm-integrity's superblock in its place.
pub(super) const HEADER_ROOM: u64 = 4096;
/// A sector's HMAC-SHA-256, and its IV.
pub(super) const TAG_SIZE: u64 = 32 + 16;
/// Linux counts in this unit, whatever the size of a sector.
pub(super) const UNIT: u64 = 512;

const SIZES: RangeInclusive<u64> = 512 << 10..=4 << 40;
/// Tags and data take turns, in areas of this many sectors.
const AREA_SECTORS: u64 = 1024;
/// Linux holds all of the journal in memory too.
const MAX_JOURNAL: u64 = 16 << 20;

/// The unit in which a data disk is read, written and authenticated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SectorSize {
    /// 512 bytes, which every file system can use.
    Small = 512,
    /// 4096 bytes, which need an eighth of the tags.
    Large = 4096,
}

impl SectorSize {
    /// The size with this many bytes, if there is one.
    pub fn from_bytes(bytes: u64) -> Option<Self> {
        [Self::Small, Self::Large].into_iter().find(|&size| size as u64 == bytes)
    }
}

/// The layout of a data disk of a permitted size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    size: u64,
    sector_size: SectorSize,
}

impl Geometry {
    pub fn new(device_size: u64, sector_size: SectorSize) -> Result<Self, Error> {
        let size = device_size - device_size % HEADER_ROOM;
        SIZES.contains(&size).then_some(Self { size, sector_size }).ok_or(Error::Size(device_size))
    }

    /// The bytes of the device that are used.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn sector_size(&self) -> u64 {
        self.sector_size as u64
    }

    /// The bytes of data in a whole area.
    pub fn area_size(&self) -> u64 {
        AREA_SECTORS * self.sector_size()
    }

    pub fn journal_size(&self) -> u64 {
        self.journal_sections() * self.section_size()
    }

    /// The bytes of data that the disk holds. The last area has all of its tags, but may be short.
    pub fn capacity(&self) -> u64 {
        let (rest, tags) = (self.size - HEADER_ROOM - self.journal_size(), AREA_SECTORS * TAG_SIZE);
        let whole = tags + self.area_size();
        rest / whole * self.area_size() + (rest % whole).saturating_sub(tags)
    }

    /// The start of dm-integrity's superblock for this layout. The rest of it is zero.
    pub fn superblock(&self) -> Vec<u8> {
        const VERSION: u8 = 4;
        const FIXED_PADDING: u32 = 8;
        let log2_units = |bytes: u64| (bytes / UNIT).ilog2() as u8;
        [
            &b"integrt\0"[..],
            &[VERSION, log2_units(self.area_size())],
            &(TAG_SIZE as u16).to_le_bytes(),
            &(self.journal_sections() as u32).to_le_bytes(),
            &(self.capacity() / UNIT).to_le_bytes(),
            &FIXED_PADDING.to_le_bytes(),
            &[log2_units(self.sector_size())],
        ]
        .concat()
    }

    fn journal_sections(&self) -> u64 {
        ((self.size / 32).min(MAX_JOURNAL) / self.section_size()).max(2)
    }

    /// A section of the journal has 4096 bytes of entries, and then the sector of each entry.
    fn section_size(&self) -> u64 {
        let entries = match self.sector_size {
            SectorSize::Small => 56,
            SectorSize::Large => 32,
        };
        4096 + entries * self.sector_size()
    }
}
