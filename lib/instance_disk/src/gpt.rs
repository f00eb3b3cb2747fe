//! The partition table: finding our partition in one, and writing a new disk.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use bytemuck::{bytes_of, pod_read_unaligned};
use crc::{Crc, NoTable};
use gpt_disk_types::{Crc32, GptHeader, GptPartitionEntry, GptPartitionName, GptPartitionType};
use gpt_disk_types::{Guid, LbaLe, MasterBootRecord, U32Le, guid};

use crate::{BLOCK_SIZE, Disk, Error, partition};

const NAME: GptPartitionName = {
    let (ascii, mut utf16, mut at) = (b"vm-instance", [0; 72], 0);
    while at < ascii.len() {
        utf16[2 * at] = ascii[at];
        at += 1;
    }
    GptPartitionName(utf16)
};
const LINUX_DATA: GptPartitionType =
    GptPartitionType(guid!("0fc63daf-8483-4772-8e79-3d69d8477de4"));

const CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&Crc32::ALGORITHM);
const ENTRY_SIZE: usize = size_of::<GptPartitionEntry>();
const ENTRIES_IN_BLOCK: usize = BLOCK_SIZE / ENTRY_SIZE;
/// What every tool writes is 128.
const MAX_TABLE_ENTRIES: usize = 1024;

/// The blocks of the first partition with our name. A disk without a valid primary table has none.
pub(crate) fn find(disk: &mut dyn Disk) -> Result<Option<Range<u64>>, Error> {
    let blocks = disk.blocks();
    if blocks < 2 {
        return Ok(None);
    }
    let header: GptHeader = pod_read_unaligned(&disk.read(1)?[..size_of::<GptHeader>()]);
    let (table, count) =
        (header.partition_entry_lba.to_u64(), header.number_of_partition_entries.to_u32() as usize);
    let is_valid = header.is_signature_valid()
        && header.header_crc32 == header.calculate_header_crc32()
        && header.size_of_partition_entry.to_u32() as usize == ENTRY_SIZE
        && count <= MAX_TABLE_ENTRIES
        && blocks
            .checked_sub(table)
            .is_some_and(|room| count.div_ceil(ENTRIES_IN_BLOCK) as u64 <= room);
    if !is_valid {
        return Ok(None);
    }

    let (mut crc, mut found) = (CRC.digest(), None);
    let mut left = 0..count;
    for index in (table..blocks).take(count.div_ceil(ENTRIES_IN_BLOCK)) {
        for (bytes, _) in disk.read(index)?.as_chunks::<ENTRY_SIZE>().0.iter().zip(&mut left) {
            crc.update(bytes);
            let entry: GptPartitionEntry = bytemuck::cast(*bytes);
            // A tool may leave anything behind the NUL that ends a name.
            let is_ours = entry.is_used() && entry.name.0[..24] == NAME.0[..24];
            found =
                found.or(is_ours.then(|| (entry.starting_lba.to_u64(), entry.ending_lba.to_u64())));
        }
    }
    match found.filter(|_| crc.finalize() == header.partition_entry_array_crc32.0.to_u32()) {
        Some((first, last)) if first <= last && last < blocks => Ok(Some(first..last + 1)),
        Some(_) => Err(Error::Bounds),
        None => Ok(None),
    }
}

/// The image of a new instance disk of 1 MiB. `random` gives it and its partition their GUIDs.
pub fn create(random: &[u8; 32]) -> Vec<u8> {
    const BLOCKS: u64 = 2048;
    const TABLE_BLOCKS: u64 = 32;
    /// Whole 4 KiB pages between the two tables.
    const PARTITION: Range<u64> = 40..BLOCKS - 40;

    let guid = |index: usize| Guid::from_random_bytes(random.as_chunks().0[index]);
    let entry = GptPartitionEntry {
        partition_type_guid: LINUX_DATA,
        unique_partition_guid: guid(1),
        starting_lba: LbaLe::from_u64(PARTITION.start),
        ending_lba: LbaLe::from_u64(PARTITION.end - 1),
        name: NAME,
        ..Default::default()
    };
    let mut table = bytes_of(&entry).to_vec();
    table.resize(TABLE_BLOCKS as usize * BLOCK_SIZE, 0);

    let mut image = vec![0; BLOCKS as usize * BLOCK_SIZE];
    let mut put = |block: u64, bytes: &[u8]| {
        image[block as usize * BLOCK_SIZE..][..bytes.len()].copy_from_slice(bytes)
    };
    put(0, bytes_of(&MasterBootRecord::protective_mbr(BLOCKS)));
    let last = BLOCKS - 1;
    for (own, other, entries) in [(1, last, 2), (last, 1, last - TABLE_BLOCKS)] {
        let mut header = GptHeader {
            my_lba: LbaLe::from_u64(own),
            alternate_lba: LbaLe::from_u64(other),
            first_usable_lba: LbaLe::from_u64(2 + TABLE_BLOCKS),
            last_usable_lba: LbaLe::from_u64(last - TABLE_BLOCKS - 1),
            disk_guid: guid(0),
            partition_entry_lba: LbaLe::from_u64(entries),
            number_of_partition_entries: U32Le::from_u32((table.len() / ENTRY_SIZE) as u32),
            partition_entry_array_crc32: Crc32(U32Le::from_u32(CRC.checksum(&table))),
            ..Default::default()
        };
        header.update_header_crc32();
        put(own, bytes_of(&header));
        put(entries, &table);
    }
    put(PARTITION.start, partition::HEADER);
    image
}
