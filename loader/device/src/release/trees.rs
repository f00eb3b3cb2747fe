//! Each hash tree alone, as a sparse image. In MFG and RMA, fastboot takes an image in pieces only
//! once its tree is on the device, since it checks each piece before it writes it.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use android_images::sparse::{Chunk, Header, MAGIC, MAJOR_VERSION, RAW, SKIP};
use anyhow::{Context, Result, ensure};
use files::Access;
use verity::HASH_BLOCK;
use zerocopy::{FromZeros, IntoBytes};

use super::image;
use super::signed::Folder;

/// Writes `NAME.tree` beside each signed image in `folder` that has a hash tree. What avbtool has put
/// behind the tree is cut off the image, since no signature covers it.
pub fn write(folder: &Path) -> Result<()> {
    let metadata = Folder(folder).metadata()?;
    for name in metadata.covered()? {
        let Some(tree) = metadata.hash_tree(&name)? else { continue };
        // An image with its own vbmeta needs its footer.
        if metadata.images().iter().any(|it| it.partition == name) {
            continue;
        }
        let (path, data) = (image(folder, &name), tree.image_size);
        let size = tree.tree_offset.saturating_add(tree.tree_size);
        ensure!(
            data <= size && [data, size].iter().all(|it| it.is_multiple_of(HASH_BLOCK)),
            "the hash tree of {name} does not follow its data, in whole blocks of {HASH_BLOCK} bytes"
        );
        let mut signed = File::options().read(true).write(true).open(&path)?;
        signed.set_len(size)?;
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
    let blocks = |size: u64| u32::try_from(size / HASH_BLOCK);
    let header = Header {
        magic: MAGIC.into(),
        major: MAJOR_VERSION.into(),
        header_size: (size_of::<Header>() as u16).into(),
        chunk_header_size: (size_of::<Chunk>() as u16).into(),
        block_size: (HASH_BLOCK as u32).into(),
        blocks: blocks(skipped + raw)?.into(),
        chunks: 2.into(),
        ..Header::new_zeroed()
    };
    let chunk = |kind: u16, unpacked_size: u64, body_size: u64| {
        anyhow::Ok(Chunk {
            kind: kind.into(),
            reserved: 0.into(),
            blocks: blocks(unpacked_size)?.into(),
            size: u32::try_from(size_of::<Chunk>() as u64 + body_size)?.into(),
        })
    };
    let chunks = [chunk(SKIP, skipped, 0)?, chunk(RAW, raw, raw)?];
    Ok([header.as_bytes(), chunks.as_bytes()].concat())
}
