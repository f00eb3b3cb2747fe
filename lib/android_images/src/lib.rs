//! The images that Android's build makes for a device's partitions.
//!
//! | module | image |
//! |---|---|
//! | [`boot`] | a kernel and its generic ramdisk. `recovery` and `pvmfw` have this format too |
//! | [`vendor_boot`] | the ramdisks, the device tree and the arguments of one board |
//! | [`dtbo`] | a table of device tree overlays |
//! | [`sparse`] | any image with its holes left out, as fastboot sends it |
//!
//! The readers take any bytes, and verify no signature.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod boot;
pub mod dtbo;
mod sections;
pub mod sparse;
pub mod vendor_boot;

/// Why an image cannot be read or written. Each message has the image as its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("it is not {0}")]
    WrongMagic(&'static str),
    #[error("its version {0} is not supported")]
    Version(u32),
    #[error("it is cut short")]
    CutShort,
    #[error("its page size is {0}")]
    PageSize(u32),
    #[error("its ramdisk table has entries of {0} bytes")]
    RamdiskEntrySize(u32),
    #[error("it has entries of {0} bytes")]
    OverlayEntrySize(u32),
    #[error("compression {0} is unknown")]
    Compression(u32),
    #[error("its arguments are not UTF-8")]
    NotUtf8,
    #[error("the arguments have more than {0} bytes")]
    ArgumentsTooLong(usize),
    #[error("a part of it has 4 GiB or more")]
    TooLarge,
}

/// The size that a boot, vendor_boot or dtbo image declares in its header, with which `head`
/// starts. 4096 bytes hold any header.
pub fn declared_size(head: &[u8]) -> Option<u64> {
    boot::declared_size(head)
        .or_else(|| vendor_boot::declared_size(head))
        .or_else(|| dtbo::declared_size(head))
}
