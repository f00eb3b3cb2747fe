//! Making a new instance disk.

use alloc::vec;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::ops::Range;

use pvmfw_gpt::{Guid, linux_data};

use crate::{BLOCK_SIZE, gpt, partition};

const DISK_BLOCKS: u64 = 2048;
/// The partition's blocks: whole 4 KiB pages between the two copies of the partition table.
const PARTITION: Range<u64> = 40..DISK_BLOCKS - 40;

/// The image of a new instance disk of 1 MiB. `random` gives it and its partition their GUIDs.
pub fn create(random: &[u8; 32]) -> Vec<u8> {
    let guid = |index: usize| Guid::from_random_bytes(random.as_chunks().0[index]);
    let mut image = vec![0; DISK_BLOCKS as usize * BLOCK_SIZE];
    let mut put = |offset: u64, bytes: &[u8]| {
        image[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok::<(), Infallible>(())
    };
    let entry = linux_data(gpt::NAME, guid(1), PARTITION);
    let Ok(()) = pvmfw_gpt::write(BLOCK_SIZE as u64, DISK_BLOCKS, guid(0), &[entry], &mut put);
    let Ok(()) = put(PARTITION.start * BLOCK_SIZE as u64, partition::HEADER);
    image
}
