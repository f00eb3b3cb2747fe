//! How much room an initrd takes once Linux has unpacked it.
//!
//! Such an initrd is a row of cpio archives, each plain or compressed, with zeroes between them and
//! perhaps a bootconfig at the end.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};
use decompress::Format;
use files::content::{Content, Family};
use memchr::memmem;

/// The most that an initrd may unpack to.
const LIMIT: u64 = 64 << 30;
const HEADER_SIZE: usize = 110;
const BOOTCONFIG: &[u8] = b"#BOOTCONFIG\n";

/// Takes an initrd in pieces. Only what is compressed is held in memory.
pub struct Survey {
    archives: Archives,
    /// All from the first byte that is no plain archive.
    rest: Vec<u8>,
}

impl Survey {
    pub fn new(page_size: u64) -> Self {
        let archives = Archives { page_size, pages: 0, header: Vec::new(), to_skip: 0 };
        Self { archives, rest: Vec::new() }
    }

    pub fn take(&mut self, mut piece: &[u8]) {
        if self.rest.is_empty() {
            self.archives.take(&mut piece);
        }
        if !self.is_other() {
            self.rest.extend(piece);
        }
    }

    /// Whether the initrd is known to start with neither an archive nor compressed data.
    fn is_other(&self) -> bool {
        const ENOUGH: usize = 64;
        let start = &self.rest[..self.rest.len().min(ENOUGH)];
        self.archives.pages == 0 && start.len() == ENOUGH && !is_compressed(start)
    }

    /// The bytes that the files take in memory, or `None` if the initrd is no row of archives.
    pub fn finish(self) -> Result<Option<u64>> {
        let (mut archives, mut rest) = (self.archives, &self.rest[..]);
        while !rest.is_empty() {
            match Format::of(rest).filter(Format::is_for_initrd) {
                Some(format) => {
                    let inside = format.peek(rest, HEADER_SIZE as u64);
                    if archives.pages == 0 && !matches!(inside[..], [] | [0 | b'0', ..]) {
                        return Ok(None);
                    }
                    format.unpack_first(&mut rest, &mut archives, LIMIT)?;
                }
                None if is_compressed(rest) => {
                    bail!("it is compressed, but not by gzip, zstd, xz or `lz4 -l`")
                }
                None if archives.pages == 0 => return Ok(None),
                None if ends_in_bootconfig(rest) => break,
                None => bail!("its last {} bytes are no archive", rest.len()),
            }
            archives.take(&mut rest);
        }
        if archives.pages == 0 {
            return Ok(None);
        }
        ensure!(archives.header.is_empty() && archives.to_skip < 4, "it is cut short");
        Ok(Some(archives.pages * archives.page_size))
    }
}

fn is_compressed(bytes: &[u8]) -> bool {
    Format::of(bytes).is_some() || Content::of(bytes).family == Family::Compressed
}

fn ends_in_bootconfig(bytes: &[u8]) -> bool {
    memmem::find(&bytes[bytes.len().saturating_sub(BOOTCONFIG.len() + 3)..], BOOTCONFIG).is_some()
}

/// Counts the entries of plain archives in the format "newc".
struct Archives {
    page_size: u64,
    pages: u64,
    /// As much of an entry's header as has come.
    header: Vec<u8>,
    /// What is still to come of an entry's name and content.
    to_skip: u64,
}

impl Archives {
    /// Moves `bytes` past all at their start that is an archive or padding.
    fn take(&mut self, bytes: &mut &[u8]) {
        while let Some(&first) = bytes.first() {
            let used = if self.to_skip > 0 {
                let used = self.to_skip.min(bytes.len() as u64);
                self.to_skip -= used;
                used as usize
            } else if self.header.is_empty() && first == 0 {
                bytes.iter().take_while(|&&byte| byte == 0).count()
            } else if self.header.len() < HEADER_SIZE && (first == b'0' || !self.header.is_empty())
            {
                let used = bytes.len().min(HEADER_SIZE - self.header.len());
                self.header.extend(&bytes[..used]);
                self.end_header();
                used
            } else {
                return;
            };
            *bytes = &bytes[used..];
        }
    }

    /// Starts the entry whose header is whole. A header that is not valid stays, and ends the count.
    fn end_header(&mut self) -> Option<()> {
        let header = str::from_utf8(&self.header).ok().filter(|it| it.len() == HEADER_SIZE)?;
        let field = |at| u64::from_str_radix(header.get(at..at + 8)?, 16).ok();
        let (size, name_size) = (field(54)?, field(94)?);
        (header.starts_with("070701") || header.starts_with("070702")).then_some(())?;
        let name_end = (HEADER_SIZE as u64 + name_size).next_multiple_of(4);
        self.to_skip = name_end - HEADER_SIZE as u64 + size.next_multiple_of(4);
        // Linux allows as many files as pages, so an empty one counts too.
        self.pages += size.div_ceil(self.page_size).max(1);
        self.header.clear();
        Some(())
    }
}

impl Write for Archives {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        let size = bytes.len();
        self.take(&mut bytes);
        let junk = || io::Error::other("it holds more than archives in cpio's format newc");
        bytes.is_empty().then_some(size).ok_or_else(junk)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
