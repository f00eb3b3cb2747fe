//! A small partition table.

use crate::input::{crc32, padded, put, word, words};

/// A header without its checksums, and its entries. The partitions, of these names and KiB, start
/// at 32 KiB. Our own writers count in MiB, which would make each run slow.
pub fn build(partitions: &[(&str, u32)], block_size: u32) -> (Vec<u8>, Vec<u8>) {
    let (mut table, mut next): (Vec<u8>, u32) = (Vec::new(), (32 << 10) / block_size);
    for (number, (name, kib)) in (1..).zip(partitions) {
        let first: u32 = next;
        next += kib * 1024 / block_size;
        table.extend([number; 32]);
        table.extend(words(&[first, 0, next - 1, 0, 0, 0]));
        table.extend(padded(&name.bytes().flat_map(|it| [it, 0]).collect::<Vec<u8>>(), 72));
    }
    let mut header: Vec<u8> = padded(b"EFI PART\0\0\x01\0\x5c", 72);
    header.extend(words(&[2, 0, partitions.len() as u32, 128, 0]));
    (header, table)
}

/// Sets both checksums in a header of 92 bytes.
pub fn seal(header: &mut [u8], table: &[u8]) {
    let table: Vec<u8> = padded(table, word(header, 80).min(1024) * 128);
    put(header, 88, &crc32(&table));
    put(header, 16, &[0; 4]);
    put(header, 16, &crc32(header));
}
