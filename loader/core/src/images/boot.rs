//! `boot`, versions 0 to 4, and `vendor_boot`, versions 3 and 4. The size that a header claims for
//! itself is never used: some tools write it wrongly.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::{bytes, lay_out, word};
use crate::Result;

/// A boot image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Boot<'a> {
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
    pub(super) fn sections(image: &[u8]) -> Result<Vec<Range<u64>>> {
        demand!(image.starts_with(b"ANDROID!"), "it is not a boot image");
        match word(image, 40)? {
            version @ 0..=2 => lay_out(
                image,
                1660,
                word(image, 36)?,
                &[8, 16, 24, 1632, 1648][..3 + version as usize],
            ),
            3 | 4 => lay_out(image, 1584, 4096, &[8, 12]),
            version => Err(fault!("its version {version} is not supported")),
        }
    }

    /// Reads it.
    pub fn parse(image: &'a [u8]) -> Result<Self> {
        let (sections, version) = (Self::sections(image)?, word(image, 40)?);
        let section = |index: usize| bytes(image, sections[index].clone());
        let arguments = match version {
            0..=2 => text(image, 64..576)? + &text(image, 608..1632)?,
            _ => text(image, 44..1580)?,
        };
        let tree = if version == 2 { section(4)? } else { &[] };
        Ok(Self { kernel: section(0)?, ramdisk: section(1)?, tree, arguments })
    }
}

/// A vendor boot image.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VendorBoot<'a> {
    /// The ramdisks of a normal boot, in order.
    pub ramdisks: Vec<&'a [u8]>,
    /// The device tree.
    pub tree: &'a [u8],
    /// Kernel arguments.
    pub arguments: String,
    /// The text of its bootconfig. Before version 4 there is none, not even an empty one.
    pub bootconfig: Option<String>,
}

impl<'a> VendorBoot<'a> {
    pub(super) fn sections(image: &[u8]) -> Result<Vec<Range<u64>>> {
        demand!(image.starts_with(b"VNDRBOOT"), "it is not a vendor boot image");
        match word(image, 8)? {
            3 => lay_out(image, 2112, word(image, 12)?, &[24, 2100]),
            4 => lay_out(image, 2128, word(image, 12)?, &[24, 2100, 2112, 2124]),
            version => Err(fault!("its version {version} is not supported")),
        }
    }

    /// Reads it.
    pub fn parse(image: &'a [u8]) -> Result<Self> {
        let sections = Self::sections(image)?;
        let section = |index: usize| bytes(image, sections[index].clone());
        let (tree, arguments) = (section(1)?, text(image, 28..2076)?);
        if word(image, 8)? == 3 {
            return Ok(Self { ramdisks: vec![section(0)?], tree, arguments, bootconfig: None });
        }

        const ENTRY_SIZE: u64 = 108;
        const FOR_RECOVERY: u64 = 2;
        let (count, size, mut ramdisks) = (word(image, 2116)?, word(image, 2120)?, Vec::new());
        demand!(count == 0 || size >= ENTRY_SIZE, "its ramdisk table has entries of {size} bytes");
        for entry in bytes(section(2)?, 0..count * size)?.chunks(size.max(1) as usize) {
            let start = word(entry, 4)?;
            if word(entry, 8)? != FOR_RECOVERY {
                ramdisks.push(bytes(section(0)?, start..start + word(entry, 0)?)?);
            }
        }
        Ok(Self { ramdisks, tree, arguments, bootconfig: Some(text(image, sections[3].clone())?) })
    }
}

/// A field, up to its first NUL.
fn text(image: &[u8], field: Range<u64>) -> Result<String> {
    let text = bytes(image, field)?.split(|&byte| byte == 0).next().unwrap_or_default();
    str::from_utf8(text).map(Into::into).or(Err(fault!("its arguments are not UTF-8")))
}
