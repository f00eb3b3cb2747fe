//! How much room an initrd takes once Linux has unpacked it.
//!
//! Such an initrd is a row of cpio archives, each plain or compressed, with zeroes between them and
//! perhaps a bootconfig at the end.

use std::io::{self, Write};
use std::mem;

use anyhow::{Result, bail, ensure};
use decompress::Format;
use files::content::{Content, Family};
use memchr::memmem;

/// The most that an initrd may unpack to.
const LIMIT: u64 = 64 << 30;
const HEADER_SIZE: usize = 110;
const BOOTCONFIG: &[u8] = b"#BOOTCONFIG\n";

/// The bytes of memory that Linux takes for an initrd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unpacked {
    pub files: u64,
    /// The most that a decompressor holds meanwhile.
    pub window: u64,
}

/// Takes an initrd in pieces. Only what is compressed is held in memory.
pub struct Survey {
    archives: Archives,
    /// All from the first byte that is no plain archive.
    rest: Vec<u8>,
}

impl Survey {
    pub fn new(page_size: u64) -> Self {
        let archives = Archives { page_size, pages: 0, header: Vec::new(), to_skip: 0, offset: 0 };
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

    /// `None` if the initrd is no row of archives.
    pub fn finish(self) -> Result<Option<Unpacked>> {
        let (mut archives, mut rest, mut window) = (self.archives, &self.rest[..], 0);
        while !rest.is_empty() {
            match Format::of(rest).filter(Format::is_for_initrd) {
                Some(format) => {
                    if archives.pages == 0
                        && !matches!(format.peek(rest, HEADER_SIZE as u64)[..], [] | [0 | b'0', ..])
                    {
                        return Ok(None);
                    }
                    let (stream, start) = (rest, mem::take(&mut archives.offset));
                    let size = format.unpack_first(&mut rest, &mut archives, LIMIT)?;
                    archives.require_whole()?;
                    archives.offset = start + (stream.len() - rest.len()) as u64;
                    window = window.max(linux_s_window(format, stream, size, rest)?);
                }
                None if is_compressed(rest) => {
                    bail!("it is compressed, but not by gzip, zstd, xz or `lz4 -l`")
                }
                None if archives.pages == 0 => return Ok(None),
                None if ends_in_bootconfig(rest) => break,
                None => {
                    bail!("its last {} bytes are no archive at a multiple of 4 bytes", rest.len())
                }
            }
            archives.take(&mut rest);
        }
        if archives.pages == 0 {
            return Ok(None);
        }
        archives.require_whole()?;
        Ok(Some(Unpacked { files: archives.pages * archives.page_size, window }))
    }
}

/// What Linux allocates to unpack a sound `stream` to `size` bytes. Refuses what only other
/// decompressors take. `behind` is what follows the stream.
fn linux_s_window(format: Format, stream: &[u8], size: u64, behind: &[u8]) -> Result<u64> {
    const SINGLE_SEGMENT: u8 = 0x20;
    const LZMA2: u8 = 0x21;
    Ok(match (format.name, stream) {
        ("zstd", [_, _, _, _, flags, ..]) if flags & SINGLE_SEGMENT != 0 => size,
        ("zstd", [_, _, _, _, _, window, ..]) => (8 + u64::from(window & 7)) << (7 + (window >> 3)),
        ("xz", [_, _, _, _, _, _, _, check, _, _, _, _, words, block @ ..]) => {
            ensure!(*check <= 1, "Linux takes xz only with --check=crc32");
            let header = &block[..block.len().min((4 * usize::from(*words)).saturating_sub(1))];
            let bits =
                header.windows(3).rfind(|it| it[..2] == [LZMA2, 1]).map_or(0, |it| it[2].min(40));
            (2 + u64::from(bits & 1)) << (11 + bits / 2)
        }
        ("lz4", _) => {
            let is_ended =
                behind.len() < 4 || behind.starts_with(&[0; 4]) || behind[..4] == stream[..4];
            ensure!(is_ended, "Linux finds the end of its lz4 data only if 4 zero bytes follow");
            8 << 20
        }
        _ => 0,
    })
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
    /// Where the next byte lies in the initrd, or in the stream that is being unpacked.
    offset: u64,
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
            } else if self.header.len() < HEADER_SIZE
                && (first == b'0' && self.offset.is_multiple_of(4) || !self.header.is_empty())
            {
                let used = bytes.len().min(HEADER_SIZE - self.header.len());
                self.header.extend(&bytes[..used]);
                self.end_header();
                used
            } else {
                return;
            };
            (*bytes, self.offset) = (&bytes[used..], self.offset + used as u64);
        }
    }

    fn require_whole(&self) -> Result<()> {
        ensure!(self.header.is_empty() && self.to_skip < 4, "it is cut short");
        Ok(())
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
