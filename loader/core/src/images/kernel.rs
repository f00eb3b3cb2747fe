//! Unpacking an arm64 kernel to the place where it runs.

use core::ops::Range;

use android_images::Error::CutShort;
use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::unpack;
use crate::Result;

const ZBOOT_MAGIC: &[u8] = b"MZ\0\0zimg";
const IMAGE_MAGIC: [u8; 4] = *b"ARM\x64";

/// The start of an EFI zboot image, which is an EFI program around a compressed kernel.
#[derive(FromBytes)]
#[repr(C)]
struct ZbootHeader {
    magic: [u8; 8],
    payload_offset: U32,
    payload_size: U32,
}

/// The start of an arm64 `Image`, up to its magic.
#[derive(FromBytes)]
#[repr(C)]
struct ImageHeader {
    code: [U32; 2],
    /// How far above a multiple of 2 MiB the kernel must lie.
    text_offset: U64,
    /// The memory that the kernel needs, with its BSS.
    image_size: U64,
    flags: U64,
    reserved: [U64; 3],
    magic: [u8; 4],
}

/// Puts an arm64 `Image` where it can run in `room`, which starts at a multiple of 2 MiB. `kernel`
/// may be in gzip, legacy lz4 or zstd, and that within EFI zboot. Returns the part of `room` that
/// the running kernel takes, with its BSS.
pub fn place(mut kernel: &[u8], room: &mut [u8]) -> Result<Range<usize>> {
    if kernel.starts_with(ZBOOT_MAGIC) {
        kernel = zboot_payload(kernel).ok_or(CutShort)?;
    }
    let size = unpack::by_magic(kernel, room)?;
    let header = ImageHeader::read_from_prefix(&room[..size]).ok().map(|(header, _)| header);
    let header = header.filter(|header| header.magic == IMAGE_MAGIC).ok_or_else(|| {
        fault!(BadImage, "it is not an arm64 Image: bare, or in gzip, legacy lz4 or zstd")
    })?;
    let start = header.text_offset.get() as usize;
    let end = start
        .checked_add(size.max(header.image_size.get() as usize))
        .filter(|&end| end <= room.len())
        .ok_or_else(|| unpack::too_large(room))?;
    if start > 0 {
        room.copy_within(..size, start);
    }
    Ok(start..end)
}

fn zboot_payload(image: &[u8]) -> Option<&[u8]> {
    let (header, _) = ZbootHeader::read_from_prefix(image).ok()?;
    image.get(header.payload_offset.get() as usize..)?.get(..header.payload_size.get() as usize)
}
