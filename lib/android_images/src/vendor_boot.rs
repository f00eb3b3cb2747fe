//! The vendor boot image. Versions 3 and 4 are read, and version 3 is written.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::Error;
use crate::sections::{
    Layout, PAGE_SIZE, in_pages, prefix, read_text, size_field, slice, slice_at, text_field,
};

const MAGIC: &[u8; 8] = b"VNDRBOOT";
/// The kind of ramdisk that only recovery loads.
const FOR_RECOVERY: u32 = 2;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct HeaderV3 {
    magic: [u8; 8],
    version: U32,
    page_size: U32,
    kernel_address: U32,
    ramdisk_address: U32,
    /// In version 4, of all the ramdisks together.
    ramdisk_size: U32,
    arguments: [u8; 2048],
    tags_address: U32,
    board_name: [u8; 16],
    header_size: U32,
    tree_size: U32,
    tree_address: U64,
}

#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct HeaderV4 {
    v3: HeaderV3,
    table_size: U32,
    table_entries: U32,
    table_entry_size: U32,
    bootconfig_size: U32,
}

/// One entry in version 4's table of ramdisks.
#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RamdiskEntry {
    size: U32,
    /// From the start of the section of ramdisks.
    offset: U32,
    kind: U32,
    name: [u8; 32],
    board_id: [U32; 16],
}

const _: () = assert!(size_of::<HeaderV3>() == 2112 && size_of::<RamdiskEntry>() == 108);

/// A header of either version, and the places of its sections.
struct Contents<'a> {
    v3: &'a HeaderV3,
    v4: Option<&'a HeaderV4>,
    ramdisks: Range<u64>,
    tree: Range<u64>,
    table: Range<u64>,
    bootconfig: Range<u64>,
    size: u64,
}

impl<'a> Contents<'a> {
    fn read(image: &'a [u8]) -> Result<Self, Error> {
        if !image.starts_with(MAGIC) {
            return Err(Error::WrongMagic("a vendor boot image"));
        }
        let v3: &HeaderV3 = prefix(image)?;
        let (v4, header_size) = match v3.version.get() {
            3 => (None, size_of::<HeaderV3>()),
            4 => (Some(prefix::<HeaderV4>(image)?), size_of::<HeaderV4>()),
            version => return Err(Error::Version(version)),
        };
        let mut layout = Layout::new(header_size, v3.page_size.get())?;
        let ramdisks = layout.section(v3.ramdisk_size);
        let tree = layout.section(v3.tree_size);
        let table = layout.section(v4.map_or(U32::ZERO, |v4| v4.table_size));
        let bootconfig = layout.section(v4.map_or(U32::ZERO, |v4| v4.bootconfig_size));
        Ok(Self { v3, v4, ramdisks, tree, table, bootconfig, size: layout.end })
    }
}

/// The parts of a vendor boot image.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VendorBoot<'a> {
    /// The ramdisks of a normal boot, in order. Those for recovery are left out.
    pub ramdisks: Vec<&'a [u8]>,
    /// The device tree.
    pub tree: &'a [u8],
    /// Kernel arguments.
    pub arguments: String,
    /// The text of its bootconfig. Before version 4 there is none, not even an empty one.
    pub bootconfig: Option<String>,
}

impl<'a> VendorBoot<'a> {
    /// Reads a vendor boot image. Bytes may follow it.
    pub fn parse(image: &'a [u8]) -> Result<Self, Error> {
        let contents = Contents::read(image)?;
        let (tree, arguments) = (slice(image, contents.tree)?, read_text(&contents.v3.arguments)?);
        let Some(v4) = contents.v4 else {
            let ramdisks = vec![slice(image, contents.ramdisks)?];
            return Ok(Self { ramdisks, tree, arguments, bootconfig: None });
        };

        let (count, entry_size) = (v4.table_entries.get(), v4.table_entry_size.get());
        if count > 0 && (entry_size as usize) < size_of::<RamdiskEntry>() {
            return Err(Error::RamdiskEntrySize(entry_size));
        }
        let used = 0..u64::from(count) * u64::from(entry_size);
        let table = slice(slice(image, contents.table)?, used)?;
        let mut ramdisks = Vec::new();
        for entry in table.chunks(entry_size.max(1) as usize) {
            let entry: &RamdiskEntry = prefix(entry)?;
            if entry.kind != FOR_RECOVERY {
                let all = slice(image, contents.ramdisks.clone())?;
                ramdisks.push(slice_at(all, entry.offset.get(), entry.size.into())?);
            }
        }
        let bootconfig = Some(read_text(slice(image, contents.bootconfig)?)?);
        Ok(Self { ramdisks, tree, arguments, bootconfig })
    }
}

pub(crate) fn declared_size(head: &[u8]) -> Option<u64> {
    Some(Contents::read(head).ok()?.size)
}

/// Makes a vendor boot image of version 3, without a device tree. Its load addresses are zero,
/// since the loader chooses them.
pub fn write(ramdisk: &[u8], arguments: &str) -> Result<Vec<u8>, Error> {
    let header = HeaderV3 {
        magic: *MAGIC,
        version: 3.into(),
        page_size: PAGE_SIZE.into(),
        ramdisk_size: size_field(ramdisk.len())?,
        arguments: text_field(arguments)?,
        header_size: size_field(size_of::<HeaderV3>())?,
        ..HeaderV3::new_zeroed()
    };
    Ok(in_pages(&[header.as_bytes(), ramdisk]))
}
