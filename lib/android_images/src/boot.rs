//! The boot image. Versions 0 to 4 are read, and version 3 is written.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::Error;
use crate::sections::{
    Layout, PAGE_SIZE, in_pages, prefix, read_text, size_field, slice, text_field,
};

/// The bytes with which a boot image starts.
pub const MAGIC: &[u8; 8] = b"ANDROID!";

/// The start of every version's header. They agree only on the magic and the version's place.
#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct AnyHeader {
    magic: [u8; 8],
    by_version: [U32; 8],
    version: U32,
}

/// The header of version 2. Versions 0 and 1 lack its last fields, and have padding there.
#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct HeaderV2 {
    magic: [u8; 8],
    kernel_size: U32,
    kernel_address: U32,
    ramdisk_size: U32,
    ramdisk_address: U32,
    second_stage_size: U32,
    second_stage_address: U32,
    tags_address: U32,
    page_size: U32,
    version: U32,
    os_version: U32,
    board_name: [u8; 16],
    arguments: [u8; 512],
    id: [u8; 32],
    more_arguments: [u8; 1024],
    // Since version 1.
    recovery_dtbo_size: U32,
    recovery_dtbo_offset: U64,
    header_size: U32,
    // Since version 2.
    tree_size: U32,
    tree_address: U64,
}

/// The header of version 3. Version 4 adds the size of a signature behind the ramdisk, which is
/// not read.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct HeaderV3 {
    magic: [u8; 8],
    kernel_size: U32,
    ramdisk_size: U32,
    os_version: U32,
    header_size: U32,
    reserved: [U32; 4],
    version: U32,
    arguments: [u8; 1536],
}

const _: () = assert!(size_of::<HeaderV2>() == 1660 && size_of::<HeaderV3>() == 1580);

/// What a header of any version says.
struct Contents<'a> {
    version: u32,
    kernel: Range<u64>,
    ramdisk: Range<u64>,
    tree: Range<u64>,
    /// The second field continues the first.
    arguments: [&'a [u8]; 2],
    size: u64,
}

impl<'a> Contents<'a> {
    fn read(image: &'a [u8]) -> Result<Self, Error> {
        if !image.starts_with(MAGIC) {
            return Err(Error::WrongMagic("a boot image"));
        }
        match prefix::<AnyHeader>(image)?.version.get() {
            version @ 0..=2 => {
                let header: &HeaderV2 = prefix(image)?;
                let since = |first, size| if version >= first { size } else { U32::ZERO };
                let mut layout = Layout::new(size_of::<HeaderV2>(), header.page_size.get())?;
                let kernel = layout.section(header.kernel_size);
                let ramdisk = layout.section(header.ramdisk_size);
                layout.section(header.second_stage_size);
                layout.section(since(1, header.recovery_dtbo_size));
                let tree = layout.section(since(2, header.tree_size));
                let arguments = [&header.arguments[..], &header.more_arguments];
                Ok(Self { version, kernel, ramdisk, tree, arguments, size: layout.end })
            }
            version @ (3 | 4) => {
                let header: &HeaderV3 = prefix(image)?;
                let mut layout = Layout::new(size_of::<HeaderV3>(), PAGE_SIZE)?;
                let kernel = layout.section(header.kernel_size);
                let ramdisk = layout.section(header.ramdisk_size);
                let arguments = [&header.arguments[..], &[]];
                Ok(Self { version, kernel, ramdisk, tree: 0..0, arguments, size: layout.end })
            }
            version => Err(Error::Version(version)),
        }
    }
}

/// The parts of a boot image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Boot<'a> {
    /// The version of its header.
    pub version: u32,
    /// The kernel, which may be compressed.
    pub kernel: &'a [u8],
    /// The generic ramdisk.
    pub ramdisk: &'a [u8],
    /// The device tree, which only version 2 has.
    pub tree: &'a [u8],
    /// Kernel arguments.
    pub arguments: String,
}

impl<'a> Boot<'a> {
    /// Reads a boot image. Bytes may follow it.
    pub fn parse(image: &'a [u8]) -> Result<Self, Error> {
        let contents = Contents::read(image)?;
        Ok(Self {
            version: contents.version,
            arguments: read_text(contents.arguments[0])? + &read_text(contents.arguments[1])?,
            kernel: slice(image, contents.kernel)?,
            ramdisk: slice(image, contents.ramdisk)?,
            tree: slice(image, contents.tree)?,
        })
    }
}

pub(crate) fn declared_size(head: &[u8]) -> Option<u64> {
    Some(Contents::read(head).ok()?.size)
}

/// Makes a boot image of version 3.
pub fn write(kernel: &[u8], ramdisk: &[u8], arguments: &str) -> Result<Vec<u8>, Error> {
    let header = HeaderV3 {
        magic: *MAGIC,
        kernel_size: size_field(kernel.len())?,
        ramdisk_size: size_field(ramdisk.len())?,
        header_size: size_field(size_of::<HeaderV3>())?,
        version: 3.into(),
        arguments: text_field(arguments)?,
        ..HeaderV3::new_zeroed()
    };
    Ok(in_pages(&[header.as_bytes(), kernel, ramdisk]))
}
