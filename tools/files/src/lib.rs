//! Recognises the user's files, reads them within size limits, and writes outputs so that a failure
//! loses nothing.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

#[macro_use]
extern crate terminal;

mod block;
pub mod content;
pub mod disk;
pub mod entry;
pub mod in_use;
mod irreplaceable;
pub mod key;
mod link;
pub mod output;
mod overlap;
pub mod signed;
pub mod spelling;
mod want;

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

pub use self::output::{Access, Scratch, Turn, write, write_folder, write_together, write_with};
pub use self::overlap::{is_same, keep_apart, overlap, protect_inputs};
pub use self::want::{Mistake, Want};

pub const MIB: u64 = 1 << 20;
/// The limit for one of Android's containers, which may be a whole partition that was read back.
const PARTITION_MIB: u64 = 256;

/// A kind of input file: what messages call it, and the most MiB that it may have.
#[derive(Clone, Copy)]
pub struct Kind(&'static str, u64);

pub const KEY: Kind = Kind("key", 1);
pub const HANDOVER: Kind = Kind("handover", 2);
pub const IMAGE: Kind = Kind("firmware image", (linker::IMAGE.end - linker::IMAGE.start) / MIB);
pub const TREE: Kind = Kind("device tree", 16);
pub const CHALLENGE: Kind = Kind("challenge", 1);
pub const BINDING: Kind = Kind("binding", 1);
pub const SIGNATURE: Kind = Kind("signature", 1);
pub const POLICY: Kind = Kind("policy", 128);
pub const REQUEST: Kind = Kind("request", 1);
pub const CERTIFICATE: Kind = Kind("certificate", 1);
pub const SECRET: Kind = Kind("secret", 1);
pub const MODULE: Kind = Kind("module", 512);
pub const REPORT: Kind = Kind("report", 1);
pub const RESERVED_BLOB: Kind = Kind("reserved blob", 1);
pub const KERNEL: Kind = Kind("kernel", 2048);
pub const KERNEL_CONFIG: Kind = Kind("kernel configuration", 16);
pub const INITRD: Kind = Kind("initrd", 2048);
pub const ANY: Kind = Kind("file", KERNEL.1);

impl Kind {
    pub fn read(self, path: &Path) -> Result<Vec<u8>> {
        let read = || {
            let (mut file, size) = self.open(path)?;
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(usize::try_from(size)?)?;
            self.check_size(file.read_to_end(&mut bytes)? as u64).map(|_| bytes)
        };
        read().with_context(|| self.describe(path))
    }

    pub fn read_secret(self, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
        self.read(path).map(Zeroizing::new)
    }

    /// Hands the file to `take` in pieces, with a progress bar, and returns its size.
    pub fn stream(self, path: &Path, take: &mut dyn FnMut(&[u8])) -> Result<u64> {
        let mut stream = || {
            let (mut file, size) = self.open(path)?;
            let (bar, mut buffer) = (terminal::progress("hashing", size), vec![0; 1 << 18]);
            loop {
                match file.read(&mut buffer) {
                    Ok(0) => return self.check_size(bar.position()),
                    Ok(size) => {
                        take(&buffer[..size]);
                        bar.inc(size as u64);
                    }
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error.into()),
                }
            }
        };
        stream().with_context(|| self.describe(path))
    }

    /// The size of a file that is going to be read later, or by another program.
    pub fn size(self, path: &Path) -> Result<u64> {
        let size = || {
            ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
            Ok(self.open(path)?.1)
        };
        size().with_context(|| self.describe(path))
    }

    pub fn describe(self, path: &Path) -> String {
        format!("{} {}", self.0, path.display())
    }

    /// A better error than the reader's, if the file is not of the kind that is wanted.
    pub fn explain(self, path: &Path, want: Want, error: anyhow::Error) -> anyhow::Error {
        want.explain(&self.describe(path), content::Content::at(path), error)
    }

    /// This kind, with the limit of a partition if the file is one of Android's containers.
    pub fn or_partition(self, path: &Path) -> Self {
        use content::Family::{BootImage, TreeTable, VendorBoot};
        match content::Content::at(path).map(|it| it.family) {
            Some(BootImage | VendorBoot | TreeTable) => Self(self.0, PARTITION_MIB),
            _ => self,
        }
    }

    pub fn limit(self) -> u64 {
        self.1 * MIB
    }

    /// Opens the file, and checks its size. A pipe or a device has no size to check beforehand, so
    /// the reader stops one byte past the limit.
    fn open(self, path: &Path) -> Result<(impl Read, u64)> {
        let file = File::open(path)?;
        let size = self.check_size(file.metadata()?.len())?;
        Ok((file.take(self.limit() + 1), size))
    }

    pub fn check_size(self, size: u64) -> Result<u64> {
        ensure!(size <= self.limit(), "it is larger than the limit of {} MiB", self.1);
        Ok(size)
    }
}

/// A file that may be text, without its byte order mark, and in UTF-8 if it was in UTF-16.
pub fn without_bom(file: &[u8]) -> Zeroizing<Vec<u8>> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let characters = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
        // One allocation, so that growth leaves no copy of a key.
        let mut text = String::with_capacity(2 * bytes.len());
        text.extend(characters.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)));
        text.into_bytes()
    };
    Zeroizing::new(match file {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest.to_vec(),
    })
}

/// Whether `bytes` has `magic` at `offset`.
pub fn has_at(bytes: &[u8], offset: usize, magic: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

/// The little-endian word at `offset`.
pub fn word_at(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?) as usize)
}
