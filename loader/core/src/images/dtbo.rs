//! The table of overlays in `dtbo`.

use alloc::vec;
use alloc::vec::Vec;

use super::{array, bytes, kernel};
use crate::Result;

const MAGIC: u64 = 0xd7b7_ab1e;
const ENTRY_SIZE: u64 = 32;
const MAX_OVERLAYS: usize = 64;
/// Linux's limit for a whole tree.
const MAX_SIZE: usize = 2 << 20;

fn word(image: &[u8], at: u64) -> Result<u64> {
    Ok(u32::from_be_bytes(array(image, at)?).into())
}

pub(super) fn size(head: &[u8]) -> Option<u64> {
    word(head, 4).ok().filter(|_| word(head, 0) == Ok(MAGIC))
}

/// The overlays with this board's `id`, unpacked, each with its place in the table.
pub fn overlays(image: &[u8], id: u32) -> Result<Vec<(u64, Vec<u8>)>> {
    let image =
        bytes(image, 0..size(image).ok_or_else(|| fault!("it is not a table of overlays"))?)?;
    let (size, count, start, version) =
        (word(image, 12)?, word(image, 16)?, word(image, 20)?, word(image, 28)?);
    demand!(version <= 1, "its version {version} is not supported");
    demand!(size >= ENTRY_SIZE, "it has entries of {size} bytes");

    let mut found = Vec::new();
    for (index, entry) in
        (0..).zip(bytes(image, start..start + count * size)?.chunks(size as usize))
    {
        if word(entry, 8)? != id.into() {
            continue;
        }
        demand!(
            found.len() < MAX_OVERLAYS,
            "it has more than {MAX_OVERLAYS} overlays for this board"
        );
        let blob = bytes(image, word(entry, 4)?..word(entry, 4)? + word(entry, 0)?)?;
        let mut overlay = vec![0; MAX_SIZE];
        let size = match if version == 1 { word(entry, 16)? & 15 } else { 0 } {
            0 => kernel::copy(blob, &mut overlay),
            1 => kernel::inflate(blob, &mut overlay, true),
            2 => kernel::gzip(blob, &mut overlay),
            3 => kernel::lz4(blob, &mut overlay),
            other => Err(fault!("compression {other} is unknown")),
        };
        found.push((
            index,
            overlay[..size.map_err(|error| error.of(format_args!("overlay {index}")))?].into(),
        ));
    }
    Ok(found)
}
