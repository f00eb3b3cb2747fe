//! The ways in which Linux's build compresses a kernel or a module.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

#[macro_use]
extern crate terminal;

use std::io::{self, BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use files::{MIB, has_at, word_at};
use ruzstd::decoding::StreamingDecoder;

/// Ten times a distribution's kernel.
pub const LIMIT: u64 = 512 * MIB;
/// What xz may take even for a small output. `xz -9` needs 65 MiB.
const XZ_MEMORY: u64 = 80 * MIB;

/// Unpacks the frame at the start of its first argument, and moves that past it.
type Unpack = fn(&mut &[u8], &mut Output<'_>) -> Result<()>;

/// Where the unpacked bytes go, how many there have been, and the most that there may be.
struct Output<'a> {
    sink: &'a mut dyn Write,
    size: u64,
    limit: u64,
}

#[derive(Clone, Copy)]
pub struct Format {
    pub name: &'static str,
    magic: &'static [u8],
    frame: Unpack,
}

const FORMATS: [Format; 6] = [
    Format { name: "gzip", magic: b"\x1f\x8b\x08", frame: gzip },
    Format { name: "zstd", magic: b"\x28\xb5\x2f\xfd", frame: zstd },
    Format { name: "lz4", magic: b"\x04\x22\x4d\x18", frame: lz4 },
    Format { name: "lz4", magic: legacy_lz4::MAGIC, frame: legacy_lz4 },
    Format { name: "xz", magic: b"\xfd7zXZ\0", frame: xz },
    Format { name: "EFI zboot", magic: b"MZ\0\0zimg", frame: zboot },
];

impl Format {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        FORMATS.into_iter().find(|format| bytes.starts_with(format.magic))
    }

    pub fn unpack(self, bytes: &[u8]) -> Result<Vec<u8>> {
        self.unpack_within(bytes, LIMIT)
    }

    /// Whether Linux can unpack an initrd in this format.
    pub fn is_for_initrd(&self) -> bool {
        ["gzip", "zstd", "xz"].contains(&self.name) || self.magic == legacy_lz4::MAGIC
    }

    /// As much as can be unpacked of the start of a file, up to about `size` bytes.
    pub fn peek(self, mut start: &[u8], size: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        // It ends in an error once it has enough, or has read all of `start`.
        drop(self.unpack_first(&mut start, &mut bytes, size));
        bytes
    }

    /// Unpacks the one stream at the start of `bytes` into `sink`, and moves `bytes` past it. Returns
    /// the unpacked size.
    pub fn unpack_first(self, bytes: &mut &[u8], sink: &mut dyn Write, limit: u64) -> Result<u64> {
        let mut out = Output { sink, size: 0, limit };
        self.unpack_into(bytes, &mut out).map(|()| out.size)
    }

    pub fn unpack_within(self, mut bytes: &[u8], limit: u64) -> Result<Vec<u8>> {
        let mut unpacked = Vec::new();
        let mut out = Output { sink: &mut unpacked, size: 0, limit };
        while bytes.starts_with(self.magic) {
            self.unpack_into(&mut bytes, &mut out)?;
        }
        // Linux's build appends the size, and a partition its zeroes.
        let rest = bytes.strip_prefix(&(out.size as u32).to_le_bytes()).unwrap_or(bytes);
        if !files::content::is_padding(rest) {
            refuse!(
                InputLeftOut,
                "{} bytes behind the {} data would be left out; unpack the file yourself, and give \
                 the part that you mean",
                rest.len(),
                self.name
            )?;
        }
        Ok(unpacked)
    }

    fn unpack_into(self, bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
        (self.frame)(bytes, out).with_context(|| format!("it cannot be unpacked as {}", self.name))
    }
}

/// Unpacks zlib's format, which has no magic to be known by.
pub fn zlib(bytes: &[u8], limit: u64) -> Result<Vec<u8>> {
    let mut unpacked = Vec::new();
    let mut out = Output { sink: &mut unpacked, size: 0, limit };
    drain(flate2::bufread::ZlibDecoder::new(bytes), &mut out)
        .context("it cannot be unpacked as zlib")?;
    Ok(unpacked)
}

/// Writes all that `decoder` gives to `out`, within its limit.
fn drain(decoder: impl Read, out: &mut Output<'_>) -> Result<()> {
    let mut decoder = BufReader::with_capacity(1 << 16, decoder.take(out.limit + 1 - out.size));
    out.size += match io::copy(&mut decoder, out.sink) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => bail!(CUT),
        result => result?,
    };
    ensure!(out.size <= out.limit, "it grows past the limit of {} MiB", out.limit / MIB);
    Ok(())
}

const CUT: &str = "it is cut short";

fn gzip(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    drain(flate2::bufread::GzDecoder::new(bytes), out)
}

fn zstd(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    let mut decoder = StreamingDecoder::new(bytes)?;
    drain(&mut decoder, out)?;
    let frame = decoder.into_frame_decoder();
    let stored = frame.get_checksum_from_data();
    ensure!(stored.is_none() || stored == frame.get_calculated_checksum(), "its checksum is wrong");
    Ok(())
}

fn xz(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    drain(
        lzma_rust2::XzReader::new_mem_limit(
            bytes,
            false,
            (out.limit.clamp(XZ_MEMORY, LIMIT) >> 10) as u32,
        ),
        out,
    )
}

fn lz4(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    // The decoder mistakes the end of its input for the end of a frame. So the input is followed by
    // a block size that no frame allows: if the decoder reads into that, the frame was cut short.
    let mut input = bytes.chain(&[0xff; 8][..]);
    let result = drain(lz4_flex::frame::FrameDecoder::new(&mut input), out);
    ensure!(input.get_ref().1.len() == 8, CUT);
    result
}

/// Unpacks legacy lz4. The format marks no end, so this stops after a block that is not full, or
/// before the unpacked size that Linux's build appends.
fn legacy_lz4(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    let mut blocks = legacy_lz4::Blocks::of(bytes).context(CUT)?;
    let mut block = vec![0; legacy_lz4::BLOCK_SIZE];
    while blocks.rest() != (out.size as u32).to_le_bytes()
        && let Some(size) = blocks.unpack_next(&mut block)?
    {
        drain(&block[..size], out)?;
        if size < block.len() {
            break;
        }
    }
    *bytes = blocks.rest();
    Ok(())
}

/// Unpacks EFI zboot, which is an EFI program around a compressed kernel. Its header says where the
/// kernel lies, and names the compression.
fn zboot(bytes: &mut &[u8], out: &mut Output<'_>) -> Result<()> {
    let file = std::mem::take(bytes);
    let place = word_at(file, 8).zip(word_at(file, 12));
    let payload = place.and_then(|(offset, size)| file.get(offset..)?.get(..size)).context(CUT)?;
    let Some(format) = Format::of(payload).filter(|_| !has_at(payload, 0, b"MZ")) else {
        let name = file.get(24..56).unwrap_or_default().split(|&byte| byte == 0).next();
        let name = name.unwrap_or_default().escape_ascii();
        bail!("its kernel is compressed with \"{name}\", not with gzip, zstd, lz4 or xz");
    };
    drain(&format.unpack_within(payload, out.limit)?[..], out)
}
