//! The formats of kernels, firmware, Android and VMMs, which general recognisers do not know.

use super::Family::{self, *};
use super::{Content, pe_header};
use crate::has_at;

pub(super) const TO_RAW: &str = "use `qemu-img convert -O raw`";
pub(super) const EDK2: &str = "UEFI firmware for flash";

/// A format's bytes at an offset, its family, its name, and the way out of it if there is one.
type Row = (usize, &'static [u8], Family, &'static str, &'static str);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    (0, b"ANDROID!", BootImage, "an Android boot image", "`unpack_bootimg` takes it apart"),
    (0, b"VNDRBOOT", VendorBoot, "an Android vendor boot image", "`unpack_bootimg` takes it apart"),
    (0, b"\xd7\xb7\xab\x1e", TreeTable, "a dtbo table", ""),
    (0, b"AVB0", Vbmeta, "a vbmeta", ""),
    (0, b"CrAU", Update, "an update package", ""),
    (0, b"07070", Cpio, "an initrd", ""),
    (0, b"version https://git-lfs", Placeholder, "a Git LFS pointer", "fetch the file with `git lfs pull`"),

    (0, b"MZ\0\0zimg", Compressed, "a kernel in EFI zboot", "`sign` unpacks it"),
    (0, b"\x1f\x8b\x08", Compressed, "compressed with gzip", "unpack it with `gzip -d`"),
    (0, b"\x02\x21\x4c\x18", Compressed, "compressed with lz4", "unpack it with `lz4 -d`"),
    // A skippable frame, with which pzstd starts.
    (0, b"\x50\x2a\x4d\x18", Compressed, "compressed with zstd", "unpack it with `zstd -d`"),
    // The dictionary of `lzma -9`, as Linux's build calls it.
    (0, b"\x5d\0\0\0\x04", Compressed, "compressed with lzma", "unpack it with `xz -d`"),

    (0, b"\x3a\xff\x26\xed", DiskContainer, "sparse, in Android's format", "use `simg2img`"),
    (0, b"composite_disk\x1d", DiskContainer, "crosvm's list of the parts of a disk", "give the raw images that it names"),
    (0, b"QED\0", DiskContainer, "a QED disk", TO_RAW),
    (0, b"# Disk DescriptorFile", DiskContainer, "a VMDK disk", TO_RAW),
    (0, b"conectix", DiskContainer, "a VHD disk", TO_RAW),
    (0, b"WithoutFreeSpace", DiskContainer, "a Parallels disk", TO_RAW),
    (0, b"WithouFreSpacExt", DiskContainer, "a Parallels disk", TO_RAW),
    (0x40, b"\x7f\x10\xda\xbe", DiskContainer, "a VDI disk", TO_RAW),

    (0, b"\x27\x05\x19\x56", Program, "a U-Boot image", "`dumpimage` takes out what is inside"),
    (0x202, b"HdrS", Program, "an x86 kernel", ""),
    (0x24, b"\x18\x28\x6f\x01", Program, "a 32-bit Arm kernel", ""),
    (0x38, b"RSC\x05", Program, "a RISC-V kernel", ""),
    (0x38, b"\xcd\x23\x82\x81\x40\0\0\0PE\0\0\x64\x62", Program, "a LoongArch kernel", ""),

    // EDK II's first volume is at the start, or behind a page that only branches.
    (0x28, b"_FVH", Flash, EDK2, ""),
    (0x1028, b"_FVH", Flash, EDK2, ""),
    // U-Boot for arm64 starts with a branch over its three addresses, and a NOP.
    (0, b"\x0a\0\0\x14\x1f\x20\x03\xd5", Flash, "U-Boot", ""),
    (0, b"\x01\0\x64\xaa", Flash, "a package of Trusted Firmware for flash", ""),
];

pub(super) fn find(head: &[u8]) -> Option<Content> {
    let row = ROWS.iter().find(|(offset, magic, ..)| has_at(head, *offset, magic));
    let listed = row.map(|&(_, _, family, name, way_out)| Content {
        way_out: Some(way_out).filter(|it| !it.is_empty()),
        ..Content::new(family, name)
    });
    tree(head).or_else(|| config(head)).or_else(|| elf(head)).or(listed).or_else(|| efi(head))
}

/// A version follows the magic. Text may start with the same letters, as "pvmfw" does.
fn config(head: &[u8]) -> Option<Content> {
    let is_config = head.strip_prefix(b"pvmf")?.first().is_none_or(|it| !it.is_ascii_graphic());
    is_config.then(|| Content::new(Config, "pvmfw's config data"))
}

/// U-Boot's FIT image is a tree with its files in the node `/images`.
fn tree(head: &[u8]) -> Option<Content> {
    let is_fit = || memchr::memmem::find(head, b"\0\0\0\x01images\0").is_some();
    head.starts_with(b"\xd0\x0d\xfe\xed").then(|| match is_fit() {
        true => Content::new(Tree, "a FIT image").with_way_out("`dumpimage` takes it apart"),
        false => Content::new(Tree, "a device tree"),
    })
}

fn elf(head: &[u8]) -> Option<Content> {
    head.starts_with(b"\x7fELF").then(|| match head.get(18..20) {
        Some([0xb7, 0]) => Content::new(Program, "an ELF file")
            .with_way_out("use the Image beside it, or `objcopy -O binary`"),
        Some([0x03 | 0x3e, 0]) => Content::new(Program, "an ELF file for x86"),
        _ => Content::new(Program, "an ELF file for another processor"),
    })
}

fn efi(head: &[u8]) -> Option<Content> {
    const ARM64: &[u8] = b"\x64\xaa";
    Some(match has_at(head, pe_header(head)? + 4, ARM64) {
        true => Content::new(EfiProgram, "an EFI program").with_way_out(
            "if it is a unified kernel image, `objcopy -O binary -j .linux` takes its kernel out",
        ),
        false => Content::new(Program, "an EFI program for another processor"),
    })
}

/// Every VHD ends in a footer. A fixed one has nothing else that a raw disk lacks.
pub(super) fn vhd(tail: &[u8]) -> Option<Content> {
    let vhd = Content::new(DiskContainer, "a VHD disk");
    tail.starts_with(b"conectix").then(|| vhd.with_way_out("use `qemu-img convert -f vpc -O raw`"))
}
