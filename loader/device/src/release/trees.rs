//! Each hash tree alone, as a sparse image. In MFG and RMA, fastboot takes an image in pieces only once
//! its tree is on the device, since it checks each piece before it writes it.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result};
use files::Access;
use loader_core::bl2::HASH_TREES;
use verity::{Geometry, HASH_BLOCK};

use super::image;

/// Writes `NAME.tree` beside each signed image in `folder` that has a hash tree.
pub fn write(folder: &Path) -> Result<()> {
    for name in HASH_TREES {
        let path = image(folder, name);
        let (mut signed, size) = files::disk::open(&path)?;
        let data = Geometry::of(&signed, size)?.context("an image has no hash tree")?.data_size;
        let head = sparse_head(data, size - data).with_context(|| {
            format!("the hash tree of {name} is larger than the limit of 4 GiB")
        })?;
        signed.seek(SeekFrom::Start(data))?;
        files::write_with(&path.with_extension("tree"), Access::Public, |mut out| {
            out.write_all(&head)?;
            Ok(io::copy(&mut &signed, &mut out)?)
        })?;
    }
    Ok(())
}

/// The start of a sparse image that skips `skipped` bytes, and then has `raw` bytes as they are.
fn sparse_head(skipped: u64, raw: u64) -> Result<Vec<u8>> {
    const MAGIC: u64 = 0xed26_ff3a;
    const HEADER_SIZE: u64 = 28;
    const CHUNK_HEADER_SIZE: u64 = 12;
    const RAW: u64 = 0xcac1;
    const SKIP: u64 = 0xcac3;
    let (sizes, blocks) = (HEADER_SIZE | CHUNK_HEADER_SIZE << 16, (skipped + raw) / HASH_BLOCK);
    let header = [MAGIC, 1, sizes, HASH_BLOCK, blocks, 2, 0];
    let chunks = [
        [SKIP, skipped / HASH_BLOCK, CHUNK_HEADER_SIZE],
        [RAW, raw / HASH_BLOCK, CHUNK_HEADER_SIZE + raw],
    ];
    let words = header.iter().chain(chunks.as_flattened());
    let words = words.map(|&word| u32::try_from(word).map(u32::to_le_bytes));
    Ok(words.collect::<Result<Vec<_>, _>>()?.into_flattened())
}
