//! The table of logical partitions as it is stored in `super`: the metadata of Android's liblp,
//! version 10. Each slot gets the same table, as from Android's fastbootd.

use alloc::vec::Vec;
use core::ops::Range;

use avb::{HashAlgorithm, Hasher};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::SUPER;
use crate::Result;
use crate::disk::{Drive, Source};
use crate::misc::BootSlots;

pub const SECTOR: u64 = 512;
pub const LINEAR: u32 = 0;
const GEOMETRY_MAGIC: u32 = 0x616c_4467;
const HEADER_MAGIC: u32 = 0x414c_5030;
/// The offsets of the geometry and its copy. The geometry says how many tables there are, and how
/// large.
const GEOMETRIES: [u64; 2] = [4096, 8192];
const GEOMETRY_BLOCK: usize = 4096;
/// The offset of the first area. Each area holds one copy of the table.
const AREAS: u64 = 12288;
const MIB: u32 = 1 << 20;

/// How many areas for the table there are, and how large each is.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Geometry {
    pub magic: U32,
    pub size: U32,
    pub checksum: [u8; 32],
    pub area_size: U32,
    pub slots: U32,
    pub block_size: U32,
}

/// Where one list of entries lies behind the header.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Table {
    pub offset: U32,
    pub count: U32,
    pub entry_size: U32,
}

/// The start of an area. Its `tables` list the partitions, extents, groups and devices.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub magic: U32,
    pub major: U16,
    pub minor: U16,
    pub size: U32,
    pub checksum: [u8; 32],
    pub tables_size: U32,
    pub tables_checksum: [u8; 32],
    pub tables: [Table; 4],
}

/// A logical partition, which is made of some extents in a row.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Partition {
    pub name: [u8; 36],
    pub attributes: U32,
    pub first_extent: U32,
    pub extents: U32,
    pub group: U32,
}

/// A run of sectors on a device.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Extent {
    pub sectors: U64,
    pub kind: U32,
    pub start: U64,
    pub device: U32,
}

/// A set of partitions with a limit on their total size. 0 is no limit.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Group {
    pub name: [u8; 36],
    pub flags: U32,
    pub max_size: U64,
}

/// A physical partition that holds extents.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Device {
    pub first_sector: U64,
    pub alignment: U32,
    pub alignment_offset: U32,
    pub size: U64,
    pub name: [u8; 36],
    pub flags: U32,
}

/// One copy of the table, whose checksums are right. Its entries have not been checked.
pub struct Metadata {
    geometry: Geometry,
    minor: U16,
    /// What later minor versions add to the header.
    more_header: Vec<u8>,
    pub partitions: Vec<Partition>,
    pub extents: Vec<Extent>,
    pub groups: Vec<Group>,
    device: Device,
}

fn sha256(first: &[u8], second: &[u8]) -> [u8; 32] {
    let mut hasher = Hasher::new(HashAlgorithm::Sha256, first);
    hasher.update(second);
    hasher.finish().try_into().unwrap_or_default()
}

fn name(text: &str) -> [u8; 36] {
    core::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}

impl Geometry {
    fn own_checksum(&self) -> [u8; 32] {
        sha256(Self { checksum: [0; 32], ..*self }.as_bytes(), &[])
    }

    fn is_valid(&self) -> bool {
        let is_sound =
            (512..=MIB).contains(&self.area_size.get()) && (1..=4).contains(&self.slots.get());
        let has_sectors =
            self.block_size != 0 && u64::from(self.block_size.get()).is_multiple_of(SECTOR);
        self.magic == GEOMETRY_MAGIC
            && self.checksum == self.own_checksum()
            && is_sound
            && has_sectors
    }

    /// The offset of area `number`. The slots' areas come first, then their copies.
    fn area(&self, number: u32) -> u64 {
        AREAS + u64::from(number) * u64::from(self.area_size.get())
    }
}

impl Metadata {
    /// Reads the table of the slot that boots next, or its copy. An erased `super` has an empty
    /// table.
    pub fn read(drive: &mut Drive<'_>) -> Result<Self> {
        let mut geometries = [Geometry::new_zeroed(); 2];
        for (geometry, offset) in geometries.iter_mut().zip(GEOMETRIES) {
            drive.read(SUPER, offset, geometry.as_mut_bytes())?;
        }
        let Some(geometry) = geometries.into_iter().find(Geometry::is_valid) else {
            demand!(
                geometries.iter().any(|it| it.magic == 0),
                BadSuper,
                "its geometry is damaged; erase it"
            );
            return Ok(Self::empty(drive.size(SUPER)?));
        };
        let slot = BootSlots::read(drive)?.ranked()[0] as u32 % geometry.slots.get();
        for number in [slot, slot + geometry.slots.get()] {
            let area =
                drive.read_vec(SUPER, geometry.area(number), geometry.area_size.get() as usize)?;
            if let Some(metadata) = Self::parse(geometry, &area) {
                return Ok(metadata);
            }
        }
        Err(fault!(BadSuper, "its table is damaged, or spans several devices; erase it"))
    }

    /// Reads a `super_empty.img`: the geometry in a block of its own, then one copy of the table.
    pub fn from_image(image: &[u8]) -> Option<Self> {
        let geometry = Geometry::read_from_prefix(image).ok().map(|it| it.0);
        Self::parse(geometry.filter(Geometry::is_valid)?, image.get(GEOMETRY_BLOCK..)?)
    }

    /// The index of the group with the name of `group`, which is added if there is none.
    pub fn ensure_group(&mut self, group: Group) -> u32 {
        let found = self.groups.iter().position(|it| it.name == group.name);
        found.unwrap_or_else(|| {
            self.groups.push(group);
            self.groups.len() - 1
        }) as u32
    }

    fn empty(size: u64) -> Self {
        let [magic, own_size, area_size, slots, block_size] =
            [GEOMETRY_MAGIC, 52, 65536, 2, 4096].map(U32::new);
        let mut geometry =
            Geometry { magic, size: own_size, checksum: [0; 32], area_size, slots, block_size };
        geometry.checksum = geometry.own_checksum();
        let first_sector = (u64::from(MIB) / SECTOR).into();
        Self {
            geometry,
            minor: 0.into(),
            more_header: Vec::new(),
            partitions: Vec::new(),
            extents: Vec::new(),
            groups: Vec::from([Group { name: name("default"), ..Group::new_zeroed() }]),
            device: Device {
                first_sector,
                alignment: MIB.into(),
                size: size.into(),
                name: name(SUPER),
                ..Device::new_zeroed()
            },
        }
    }

    fn parse(geometry: Geometry, area: &[u8]) -> Option<Self> {
        fn entries<T: FromBytes>(all: &[u8], table: Table) -> Option<Vec<T>> {
            let bytes = all
                .get(table.offset.get() as usize..)?
                .get(..table.count.get() as usize * size_of::<T>());
            let bytes = bytes.filter(|_| table.entry_size.get() as usize == size_of::<T>())?;
            bytes.chunks(size_of::<T>()).map(|it| T::read_from_bytes(it).ok()).collect()
        }
        let (header, _) = Header::read_from_prefix(area).ok()?;
        let more_header = area.get(size_of::<Header>()..header.size.get() as usize)?;
        let all = area[header.size.get() as usize..].get(..header.tables_size.get() as usize)?;
        let is_valid = header.magic == HEADER_MAGIC
            && header.major == 10
            && header.minor <= 2
            && header.checksum
                == sha256(Header { checksum: [0; 32], ..header }.as_bytes(), more_header)
            && header.tables_checksum == sha256(all, &[]);
        let [partitions, extents, groups, devices] = is_valid.then_some(header.tables)?;
        let [device] = entries(all, devices)?[..] else { return None };
        Some(Self {
            geometry,
            minor: header.minor,
            more_header: more_header.into(),
            partitions: entries(all, partitions)?,
            extents: entries(all, extents)?,
            groups: entries(all, groups)?,
            device,
        })
    }

    /// The bytes of `super` that partitions may have.
    pub fn usable(&self, size: u64) -> Result<Range<u64>> {
        let (start, end) =
            (self.device.first_sector.get().saturating_mul(SECTOR), self.device.size.get());
        demand!(
            self.geometry.area(2 * self.geometry.slots.get()) <= start
                && start <= end
                && end <= size,
            BadSuper,
            "its table is for another size: {end} bytes, where {SUPER} has {size}"
        );
        Ok(start..end / SECTOR * SECTOR)
    }

    pub fn device_size(&self) -> u64 {
        self.device.size.get()
    }

    /// Whether the header has the flag for virtual A/B, where an update is a snapshot of one slot.
    pub fn is_virtual_ab(&self) -> bool {
        self.more_header.first().is_some_and(|flags| flags & 1 != 0)
    }

    pub fn block_size(&self) -> u64 {
        self.geometry.block_size.get().into()
    }

    pub fn alignment(&self) -> u64 {
        u64::from(self.device.alignment.get()).max(1).next_multiple_of(self.block_size())
    }

    /// Writes every copy of the table. Each is whole on the disk before the next is touched, so a
    /// power cut leaves a valid one.
    pub fn write(&self, drive: &mut Drive<'_>) -> Result {
        let parts = [
            self.partitions.as_bytes(),
            self.extents.as_bytes(),
            self.groups.as_bytes(),
            self.device.as_bytes(),
        ];
        let sizes =
            [size_of::<Partition>(), size_of::<Extent>(), size_of::<Group>(), size_of::<Device>()];
        let (all, word) = (parts.concat(), |it: usize| U32::new(it as u32));
        let table = |n: usize| Table {
            offset: word(parts[..n].iter().map(|it| it.len()).sum()),
            count: word(parts[n].len() / sizes[n]),
            entry_size: word(sizes[n]),
        };
        let mut header = Header {
            magic: HEADER_MAGIC.into(),
            major: 10.into(),
            minor: self.minor,
            size: word(size_of::<Header>() + self.more_header.len()),
            checksum: [0; 32],
            tables_size: word(all.len()),
            tables_checksum: sha256(&all, &[]),
            tables: core::array::from_fn(table),
        };
        header.checksum = sha256(header.as_bytes(), &self.more_header);
        let area = [header.as_bytes(), &self.more_header, &all].concat();
        demand!(
            area.len() <= self.geometry.area_size.get() as usize,
            NoSpace,
            "the table of {SUPER} is full"
        );

        let areas = (0..2 * self.geometry.slots.get())
            .rev()
            .map(|number| (self.geometry.area(number), &area[..]));
        let mut writes = areas.chain(GEOMETRIES.map(|offset| (offset, self.geometry.as_bytes())));
        writes.try_for_each(|(offset, bytes)| {
            drive.write(SUPER, offset, bytes).and_then(|()| drive.flush())
        })
    }
}
