//! Choosing and unpacking this board's overlays from the `dtbo` partition.

use alloc::vec;
use alloc::vec::Vec;

use android_images::dtbo::{self, Compression};

use super::unpack;
use crate::Result;

const MAX_OVERLAYS: usize = 64;
/// Linux's limit for a whole tree.
const MAX_SIZE: usize = 2 << 20;

/// The overlays for the board with this `id`, unpacked, each with its index in the table.
pub fn overlays(image: &[u8], id: u32) -> Result<Vec<(u64, Vec<u8>)>> {
    let mut found = Vec::new();
    for (index, entry) in (0..).zip(dtbo::overlays(image)?).filter(|it| it.1.board_id() == id) {
        demand!(
            found.len() < MAX_OVERLAYS,
            BadImage,
            "it has more than {MAX_OVERLAYS} overlays for this board"
        );
        let (packed, mut overlay) = (entry.packed()?, vec![0; MAX_SIZE]);
        let size = match entry.compression() {
            Ok(Compression::None) => unpack::copy(packed, &mut overlay),
            Ok(Compression::Zlib) => unpack::inflate(packed, &mut overlay, true),
            Ok(Compression::Gzip) => unpack::gzip(packed, &mut overlay),
            Ok(Compression::Lz4) => unpack::lz4(packed, &mut overlay),
            Err(error) => Err(error.into()),
        };
        let size = size.map_err(|error| error.of(format_args!("overlay {index}")))?;
        found.push((index, overlay[..size].into()));
    }
    Ok(found)
}
