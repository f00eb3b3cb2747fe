//! A small partition table, for seeds, and the checksums that let a changed one be read.

use bytemuck::{bytes_of, pod_read_unaligned};
use pvmfw_gpt::{ENTRY_SIZE, Guid, Header, MAX_ENTRIES, PRIMARY_BLOCK, ascii_name, linux_data};

use crate::input::padded;

/// A header without its checksums, and its entries. The partitions, of these names and KiB, start
/// at 32 KiB. `pvmfw_gpt::write` makes 128 entries, which would make each run slow.
pub fn build(partitions: &[(&str, u32)], block_size: u32) -> (Vec<u8>, Vec<u8>) {
    let blocks = |kib: u32| u64::from(kib * 1024 / block_size);
    let (mut entries, mut next): (Vec<u8>, u64) = (Vec::new(), blocks(32));
    for (number, &(name, kib)) in (1..).zip(partitions) {
        let (name, guid) = (ascii_name(name.as_bytes()), Guid::from_bytes([number; 16]));
        entries.extend(bytes_of(&linux_data(name, guid, next..next + blocks(kib))));
        next += blocks(kib);
    }
    let mut header = Header::default();
    header.partition_entry_lba.0.set(PRIMARY_BLOCK + 1);
    header.number_of_partition_entries.set(partitions.len() as u32);
    (bytes_of(&header).to_vec(), entries)
}

/// Sets both checksums in the bytes of a header. Entries that `entries` lacks count as zeroes.
pub fn seal(bytes: &mut [u8], entries: &[u8]) {
    let mut header: Header = pod_read_unaligned(bytes);
    let count = header.number_of_partition_entries.to_u32() as usize;
    pvmfw_gpt::seal(&mut header, &padded(entries, count.min(MAX_ENTRIES) * ENTRY_SIZE));
    bytes.copy_from_slice(bytes_of(&header));
}
