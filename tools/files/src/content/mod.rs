//! The one recogniser: says what a file holds, from its first and last bytes.
//!
//! It parses nothing that a command relies on. [`Want`](crate::Want) turns its answer into the
//! message for a file that went to the wrong flag.

pub mod cbor;
pub mod file_system;
mod general;
mod magics;
pub mod tree_source;

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use avb::Footer;
use pvmfw_core::{Slot, SlotError, arm64_image_size};

use crate::{disk, has_at, key, without_bom};

/// How much of a file's start is looked at.
pub const HEAD: usize = file_system::HEAD as usize;
/// How much of its end is looked at, which is the size of a VHD's footer.
const TAIL: usize = 512;

/// Kinds of content that every flag treats alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Empty,
    /// It starts with nothing but zeroes, or with erased flash.
    Blank,
    Text,
    /// An arm64 Image.
    Kernel,
    /// An arm64 Image with an AVB footer.
    SignedKernel,
    /// Unknown bytes with an AVB footer.
    Signed,
    /// Code that cannot be entered at its first byte on arm64.
    Program,
    EfiProgram,
    /// Firmware that runs from a board's flash.
    Flash,
    /// Our pvmfw.bin, with or without config data.
    Firmware,
    Config,
    BootImage,
    VendorBoot,
    TreeTable,
    Vbmeta,
    Update,
    Tree,
    Key,
    Handover,
    Chain,
    RootKey,
    /// A certificate request, which has a chain inside.
    Request,
    Compressed,
    Archive,
    Cpio,
    /// A disk in a VMM's or a flashing tool's own format.
    DiskContainer,
    FileSystem,
    Partitioned,
    /// What a download gave in place of the file.
    Placeholder,
    /// A known format that no flag takes.
    Other,
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Content {
    pub family: Family,
    /// What completes the sentence "it is …".
    pub name: Cow<'static, str>,
    /// How to get at what is inside, if anything is.
    pub way_out: Option<&'static str>,
}

impl Content {
    /// Recognises a whole file, or the start of one.
    pub fn of(file: &[u8]) -> Self {
        Self::of_ends(&file[..file.len().min(HEAD)], &file[file.len().saturating_sub(TAIL)..])
    }

    /// Recognises an open file or block device of this size, and leaves its position as it is.
    pub fn of_disk(file: &File, size: u64) -> io::Result<Self> {
        let [mut head, mut tail] = [HEAD, TAIL]
            .map(|most| zeroize::Zeroizing::new(vec![0; size.min(most as u64) as usize]));
        file.read_exact_at(&mut head, 0)?;
        let tail_start = size - tail.len() as u64;
        file.read_exact_at(&mut tail, tail_start)?;
        Ok(Self::of_ends(&head, &tail))
    }

    /// `None` unless `path` is a file or a block device that can be read.
    pub fn at(path: &Path) -> Option<Self> {
        let (file, size) = disk::open(path).ok()?;
        Self::of_disk(&file, size).ok()
    }

    /// The name without its article, as `inspect` gives it.
    pub fn kind(&self) -> &str {
        self.name.strip_prefix("a ").or(self.name.strip_prefix("an ")).unwrap_or(&self.name)
    }

    /// Whether it is a zip archive.
    pub fn is_zip(&self) -> bool {
        self.family == Family::Archive && self.kind() == "zip archive"
    }

    /// Whether it is a build of EDK II, the usual UEFI firmware.
    pub fn is_edk2(&self) -> bool {
        self.name == magics::EDK2
    }

    fn new(family: Family, name: impl Into<Cow<'static, str>>) -> Self {
        Self { family, name: name.into(), way_out: None }
    }

    fn with_way_out(self, way_out: &'static str) -> Self {
        Self { way_out: Some(way_out), ..self }
    }

    /// The surest marks come first, so that none is taken from the inside of a container.
    fn of_ends(head: &[u8], tail: &[u8]) -> Self {
        let is_signed = Footer::locate(tail, u64::MAX) != Err(avb::Error::NoFooter);
        if arm64_image_size(head).is_some() {
            return match is_signed {
                true => Self::new(Family::SignedKernel, "a signed guest"),
                false => Self::new(Family::Kernel, "an unsigned arm64 kernel"),
            };
        }
        let found = firmware(head)
            .or_else(|| magics::vhd(tail))
            .or_else(|| general::container(head))
            .or_else(|| magics::find(head))
            .or_else(|| cbor::recognise(head))
            .or_else(|| file_system::recognise(head))
            .or_else(|| text_or_key(head))
            .or_else(|| general::other(head));
        found.unwrap_or_else(|| match head {
            [] => Self::new(Family::Empty, "empty"),
            _ if is_signed => Self::new(Family::Signed, "a file with an AVB footer"),
            [first @ (0 | 0xff), ..] if head.iter().all(|byte| byte == first) => {
                Self::new(Family::Blank, "blank at its start")
            }
            _ => Self::new(Family::Unknown, "of no kind that this tool knows"),
        })
    }
}

fn firmware(head: &[u8]) -> Option<Content> {
    let is_ours = Slot::read(head) != Err(SlotError::Missing);
    is_ours.then(|| Content::new(Family::Firmware, "pvmfw's own firmware"))
}

fn text_or_key(head: &[u8]) -> Option<Content> {
    const DER_SEQUENCE: u8 = 0x30;
    let key = Content::new(Family::Key, "a key or a certificate");
    let is_der = head.first() == Some(&DER_SEQUENCE)
        && key::parse_public(head) != Err(avb::sign::Error::NotAKey);
    if is_der || avb::PublicKey::parse(head).is_ok() {
        return Some(key);
    }
    let text = without_bom(head);
    if !is_text(&text) {
        return None;
    }
    let text = zeroize::Zeroizing::new(String::from_utf8_lossy(&text).to_ascii_lowercase());
    let start = text.trim_start();
    Some(if text.contains("-----begin ") || start.starts_with("ssh-") {
        key
    } else if start.starts_with("<!doctype html") || start.starts_with("<html") {
        Content::new(Family::Placeholder, "a web page")
            .with_way_out("download the file itself, as with `curl -fLO`")
    } else if text.contains("/dts-v1/") {
        Content::new(Family::Tree, "device tree source")
    } else {
        Content::new(Family::Text, "text")
    })
}

/// Whether `bytes` are the start of text in UTF-8, or in an 8-bit encoding of a Latin script.
fn is_text(bytes: &[u8]) -> bool {
    let is_binary = |byte: &u8| byte.is_ascii_control() && !b"\t\n\x0c\r\x1b".contains(byte);
    let invalid: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    // Nearly any bytes behind a byte order mark are UTF-16, but few of those are ASCII.
    let ascii = bytes.iter().filter(|byte| byte.is_ascii()).count();
    !bytes.iter().any(is_binary) && invalid <= bytes.len() / 10 && ascii > bytes.len() / 10
}

/// Whether `bytes` are only what fills a partition or a page: zeroes, or erased flash.
pub fn is_padding(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, 0 | 0xff))
}

/// The offset of the PE header, if `head` is the start of an EFI program.
pub fn pe_header(head: &[u8]) -> Option<usize> {
    crate::word_at(head, 0x3c).filter(|&at| head.starts_with(b"MZ") && has_at(head, at, b"PE\0\0"))
}
