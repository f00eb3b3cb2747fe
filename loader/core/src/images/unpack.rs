//! Decompression into a buffer whose end is never passed. Each function returns the unpacked size.
//! AVB has verified the bytes, so no format's own checksum is needed.

use core::iter;

use miniz_oxide::inflate::{TINFLStatus, decompress_slice_iter_to_slice};
use ruzstd::decoding::FrameDecoder;
use ruzstd::decoding::errors::FrameDecoderError;

use crate::{Error, Result};

const GZIP: &[u8] = b"\x1f\x8b\x08";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

/// Unpacks gzip, legacy lz4 or zstd, whichever `input` starts as, and copies anything else.
pub(super) fn by_magic(input: &[u8], out: &mut [u8]) -> Result<usize> {
    match input {
        _ if input.starts_with(GZIP) => gzip(input, out),
        _ if input.starts_with(legacy_lz4::MAGIC) => lz4(input, out),
        _ if input.starts_with(ZSTD) => zstd(input, out),
        _ => copy(input, out),
    }
}

pub(super) fn too_large(room: &[u8]) -> Error {
    fault!(TooLarge, "it needs more than the {} bytes that there is room for", room.len())
}

fn damaged(format: &str) -> Error {
    fault!(BadImage, "its {format} data is damaged")
}

pub(super) fn copy(input: &[u8], out: &mut [u8]) -> Result<usize> {
    let error = too_large(out);
    out.get_mut(..input.len()).ok_or(error)?.copy_from_slice(input);
    Ok(input.len())
}

/// Unpacks deflate data, which with `is_zlib` has zlib's header.
pub(super) fn inflate(input: &[u8], out: &mut [u8], is_zlib: bool) -> Result<usize> {
    decompress_slice_iter_to_slice(out, iter::once(input), is_zlib, true).map_err(|status| {
        match status {
            TINFLStatus::HasMoreOutput => too_large(out),
            _ => damaged("deflate"),
        }
    })
}

/// Skips gzip's header, and unpacks the deflate data behind it.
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

/// Unpacks legacy lz4. Linux's build appends the unpacked size, so the last four bytes are never
/// taken for the start of a block.
pub(super) fn lz4(input: &[u8], out: &mut [u8]) -> Result<usize> {
    let mut blocks = legacy_lz4::Blocks::of(input).ok_or_else(|| damaged("legacy lz4"))?;
    let mut done = 0;
    while blocks.rest().len() > size_of::<u32>() {
        match blocks.unpack_next(&mut out[done..]) {
            Ok(Some(size)) => done += size,
            Ok(None) => break,
            Err(legacy_lz4::Error::NoRoom(_)) => return Err(too_large(out)),
            Err(_) => return Err(damaged("lz4")),
        }
    }
    Ok(done)
}

/// Unpacks one zstd frame. Its window, of at most 128 MiB, comes from the heap.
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
