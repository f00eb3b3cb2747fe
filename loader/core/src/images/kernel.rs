//! An arm64 kernel, unpacked into a buffer whose end it never passes. AVB has verified the bytes, so
//! no format's own checksum is needed.

use core::iter;
use core::ops::Range;

use lz4_flex::block::DecompressError;
use miniz_oxide::inflate::{TINFLStatus, decompress_slice_iter_to_slice};
use ruzstd::decoding::FrameDecoder;
use ruzstd::decoding::errors::FrameDecoderError;

use super::{array, bytes, word};
use crate::{Error, Result};

const GZIP: &[u8] = b"\x1f\x8b\x08";
const LZ4: &[u8] = b"\x02\x21\x4c\x18";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
const ZBOOT: &[u8] = b"MZ\0\0zimg";

/// Puts an Image where it can run in `room`, which starts at a multiple of 2 MiB. It may be in gzip,
/// lz4 or zstd, and that within EFI zboot. Returns its place, with the room that it grows into.
pub fn place(mut kernel: &[u8], room: &mut [u8]) -> Result<Range<usize>> {
    if kernel.starts_with(ZBOOT) {
        kernel = bytes(kernel, word(kernel, 8)?..word(kernel, 8)? + word(kernel, 12)?)?;
    }
    let unpack = match kernel {
        _ if kernel.starts_with(GZIP) => gzip,
        _ if kernel.starts_with(LZ4) => lz4,
        _ if kernel.starts_with(ZSTD) => zstd,
        _ => copy,
    };
    let size = unpack(kernel, room)?;
    let image = &room[..size];
    demand!(
        array(image, 56) == Ok(*b"ARM\x64"),
        "it is not an arm64 Image: bare, or in gzip, legacy lz4 or zstd"
    );
    let [start, grown] =
        [array(image, 8)?, array(image, 16)?].map(|it| u64::from_le_bytes(it) as usize);
    let end = start
        .checked_add(grown.max(size))
        .filter(|&end| end <= room.len())
        .ok_or_else(|| too_large(room))?;
    if start > 0 {
        room.copy_within(..size, start);
    }
    Ok(start..end)
}

fn too_large(room: &[u8]) -> Error {
    fault!("it needs more than the {} bytes that there is room for", room.len())
}

fn damaged(format: &str) -> Error {
    fault!("its {format} data is damaged")
}

pub(super) fn copy(input: &[u8], out: &mut [u8]) -> Result<usize> {
    let error = too_large(out);
    out.get_mut(..input.len()).ok_or(error)?.copy_from_slice(input);
    Ok(input.len())
}

pub(super) fn inflate(input: &[u8], out: &mut [u8], is_zlib: bool) -> Result<usize> {
    decompress_slice_iter_to_slice(out, iter::once(input), is_zlib, true).map_err(|status| {
        match status {
            TINFLStatus::HasMoreOutput => too_large(out),
            _ => damaged("deflate"),
        }
    })
}

pub(super) fn gzip(input: &[u8], out: &mut [u8]) -> Result<usize> {
    const CHECKSUM: u8 = 2;
    const EXTRA: u8 = 4;
    const TEXTS: u8 = 8 | 16;
    let body = || {
        let (&[flags, ..], mut rest) = input.strip_prefix(GZIP)?.split_first_chunk::<7>()?;
        if flags & EXTRA != 0 {
            rest = rest.get(2 + usize::from(u16::from_le_bytes(*rest.first_chunk()?))..)?;
        }
        for _ in 0..(flags & TEXTS).count_ones() {
            rest = rest.splitn(2, |&byte| byte == 0).nth(1)?;
        }
        rest.get(usize::from(flags & CHECKSUM)..)
    };
    inflate(body().ok_or_else(|| damaged("gzip"))?, out, false)
}

/// Blocks, each behind its size. Linux's build ends them with the whole size, and nothing behind it.
pub(super) fn lz4(input: &[u8], out: &mut [u8]) -> Result<usize> {
    let (mut rest, mut done) = (input.strip_prefix(LZ4).ok_or_else(|| damaged("legacy lz4"))?, 0);
    while let Some((&size, more @ [_, ..])) = rest.split_first_chunk() {
        let block;
        (block, rest) = more
            .split_at_checked(u32::from_le_bytes(size) as usize)
            .ok_or_else(|| damaged("lz4"))?;
        if block.is_empty() {
            break;
        }
        done +=
            lz4_flex::block::decompress_into(block, &mut out[done..]).map_err(
                |error| match error {
                    DecompressError::OutputTooSmall { .. } => too_large(out),
                    _ => damaged("lz4"),
                },
            )?;
    }
    Ok(done)
}

/// One frame. Its window, of at most 128 MiB, comes from the heap.
fn zstd(mut input: &[u8], out: &mut [u8]) -> Result<usize> {
    use ruzstd::decoding::BlockDecodingStrategy::UptoBlocks;
    use ruzstd::io::Read;

    let failed = |_: FrameDecoderError| damaged("zstd");
    let (mut decoder, mut done) = (FrameDecoder::new(), 0);
    decoder.init(&mut input).map_err(failed)?;
    while !decoder.is_finished() {
        decoder.decode_blocks(&mut input, UptoBlocks(1)).map_err(failed)?;
        done += decoder.read(&mut out[done..]).or(Err(damaged("zstd")))?;
        if decoder.can_collect() > 0 {
            return Err(too_large(out));
        }
    }
    Ok(done)
}
