//! The bare kernel inside a file. The firmware enters a guest at its first byte, and unpacks
//! nothing.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use avb::sign::Claims;
use avb::{Descriptor, Footer};
use decompress::{Format, LIMIT};
use files::{KERNEL, has_at, word_at};

use crate::{android, tree};

/// The most layers of compression and signatures that are undone. A signature around a compressed
/// file around a zboot image would be three.
const MAX_LAYERS: usize = 8;

/// Files that are mistaken for a kernel, each by its bytes at an offset.
const NOT_KERNELS: [(usize, &[u8], &str); 15] = [
    (0, b"BZh9", "compressed with bzip2; unpack it first"),
    (0, b"\x89LZO\0", "compressed with lzop; unpack it first"),
    (0, b"\x5d\0\0\0\x04", "compressed with lzma; unpack it first"),
    (0, b"\x5d\0\0\x80\0", "compressed with lzma; unpack it first"),
    (0, android::BOOT_MAGIC, "an Android boot image; use the kernel inside it"),
    (0, b"\x27\x05\x19\x56", "a U-Boot image; use the Image inside it"),
    (0, tree::MAGIC, "a device tree or a FIT image, not a kernel"),
    (0, b"!<arch>\ndebian", "a Debian package; unpack it with `dpkg-deb -x`"),
    (0, b"\xed\xab\xee\xdb", "an RPM package; use the vmlinuz inside it"),
    (0, b"070701", "an initrd, not a kernel"),
    (0, b"-----BEGIN ", "a key or a certificate, not a kernel"),
    (0, b"version https://git-lfs", "a Git LFS pointer; fetch the file with `git lfs pull`"),
    (0x202, b"HdrS", "an x86 kernel, not an arm64 one"),
    (0x24, b"\x18\x28\x6f\x01", "a 32-bit Arm kernel, not an arm64 one"),
    (0x38, b"RSC\x05", "a RISC-V kernel, not an arm64 one"),
];

pub struct Kernel {
    pub bytes: Vec<u8>,
    /// The vbmeta of the outermost signature that was taken off.
    pub old_vbmeta: Option<Vec<u8>>,
    /// What was undone, from the outside in.
    pub compression: Vec<&'static str>,
}

impl Kernel {
    pub fn read(path: &Path) -> Result<Self> {
        Self::unwrap(KERNEL.read(path)?, LIMIT).with_context(|| KERNEL.describe(path))
    }

    /// Takes every signature and compression off `bytes`. No layer may unpack to more than `limit`
    /// bytes.
    pub fn unwrap(bytes: Vec<u8>, limit: u64) -> Result<Self> {
        let mut kernel = Self { bytes, old_vbmeta: None, compression: Vec::new() };
        for _ in 0..=MAX_LAYERS {
            if kernel.remove_signature()? {
                continue;
            }
            let Some(format) = Format::of(&kernel.bytes) else {
                ensure!(!kernel.bytes.is_empty(), "it is empty");
                return match mistaken_for_one(&kernel.bytes) {
                    Some(what) => bail!("it is {what}"),
                    None => Ok(kernel),
                };
            };
            kernel.bytes = format.unpack_within(&kernel.bytes, limit)?;
            kernel.compression.push(format.name);
        }
        bail!("it has more than {MAX_LAYERS} layers of compression and signatures")
    }

    fn remove_signature(&mut self) -> Result<bool> {
        let footer = match Footer::parse(&self.bytes) {
            Err(avb::Error::NoFooter) => return Ok(false),
            footer => footer.context("its AVB footer is damaged")?,
        };
        let size = usize::try_from(footer.original_size()).ok();
        let size = size.filter(|&size| size < self.bytes.len());
        let size = size.context("its AVB footer claims more bytes than the file has")?;
        let differs = |descriptor| {
            matches!(descriptor, Ok(Descriptor::Hash(hash))
                if hash.partition == b"boot" && hash.image_size != size as u64)
        };
        ensure!(
            !Claims::parse(footer.vbmeta()).is_ok_and(|old| old.descriptors().any(differs)),
            "its AVB footer and its vbmeta disagree on its size"
        );
        self.old_vbmeta.get_or_insert_with(|| footer.vbmeta().to_vec());
        self.bytes.truncate(size);
        Ok(true)
    }
}

/// If `bytes` are a known kind of file that cannot run as a guest, says what they are and what to
/// do about it.
pub fn mistaken_for_one(bytes: &[u8]) -> Option<&'static str> {
    if pvmfw_core::arm64_image_size(bytes).is_some() {
        return None;
    }
    if bytes.starts_with(b"\x7fELF") {
        return Some(match bytes.get(18..20) {
            Some([0xb7, 0]) => "an ELF file; use the Image beside it, or `objcopy -O binary`",
            Some([0x03 | 0x3e, 0]) => "an ELF file for x86, not an arm64 kernel",
            _ => "an ELF file, and not one for arm64",
        });
    }
    let known = NOT_KERNELS.iter().find(|(offset, magic, _)| has_at(bytes, *offset, magic));
    let is_efi = bytes.starts_with(b"MZ")
        && word_at(bytes, 0x3c).is_some_and(|header| has_at(bytes, header, b"PE\0\0"));
    let efi = "an EFI program, such as a unified kernel image; use the Image inside it";
    known.map(|row| row.2).or(is_efi.then_some(efi))
}
