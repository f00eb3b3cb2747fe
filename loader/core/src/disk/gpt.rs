//! The partition table. Nothing signs it, so it can only choose what is then verified.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use bytemuck::{bytes_of, pod_read_unaligned};
use gpt_disk_types::{
    Crc32, GptHeader, GptPartitionEntry, GptPartitionType, Guid, LbaLe, MasterBootRecord, U32Le,
    guid,
};

use super::{Disk, Partition};
use crate::{CRC, Error, Result};

const ENTRY_SIZE: usize = size_of::<GptPartitionEntry>();
const USUAL_ENTRIES: usize = 128;
const MAX_ENTRIES: usize = 1024;
const MIB: u64 = 1 << 20;
const LINUX_DATA: GptPartitionType =
    GptPartitionType(guid!("0fc63daf-8483-4772-8e79-3d69d8477de4"));

pub(super) fn read(disk: &mut dyn Disk) -> Result<Vec<Partition>> {
    let blocks = disk.size().checked_div(disk.block_size()).unwrap_or(0);
    demand!(blocks > 2 && disk.block_size() >= 512, "the disk is too small to have one");
    // A copy that cannot be read may be a good one, so its error is the one that counts.
    read_copy(disk, 1, blocks).or_else(|first| {
        read_copy(disk, blocks - 1, blocks).map_err(|last| if last.is_io() { last } else { first })
    })
}

fn read_copy(disk: &mut dyn Disk, at: u64, blocks: u64) -> Result<Vec<Partition>> {
    let (block_size, mut bytes) = (disk.block_size(), [0; size_of::<GptHeader>()]);
    super::read(disk, at * block_size, &mut bytes)?;
    let header: GptHeader = pod_read_unaligned(&bytes);
    demand!(header.is_signature_valid(), "there is none");
    demand!(header.header_crc32 == header.calculate_header_crc32(), "its header is damaged");
    let count = header.number_of_partition_entries.to_u32() as usize;
    demand!(
        header.size_of_partition_entry.to_u32() as usize == ENTRY_SIZE && count <= MAX_ENTRIES,
        "it must have at most {MAX_ENTRIES} entries of {ENTRY_SIZE} bytes"
    );
    let mut table = vec![0; count * ENTRY_SIZE];
    let (first, length) =
        (header.partition_entry_lba.to_u64(), (table.len() as u64).div_ceil(block_size));
    demand!(first.checked_add(length).is_some_and(|end| end <= blocks), "it lies outside the disk");
    super::read(disk, first * block_size, &mut table)?;
    demand!(CRC.checksum(&table) == header.partition_entry_array_crc32.0.to_u32(), "it is damaged");

    let mut partitions = Vec::<Partition>::new();
    for (number, entry) in (1..).zip(table.chunks(ENTRY_SIZE)) {
        let entry: GptPartitionEntry = pod_read_unaligned(entry);
        if !entry.is_used() {
            continue;
        }
        let (name, first, last) =
            (entry.name.to_string(), entry.starting_lba.to_u64(), entry.ending_lba.to_u64());
        let is_inside =
            2 + length <= first && first <= last && last < (blocks - 1).saturating_sub(length);
        demand!(is_inside, "{name:?} lies outside the disk, or on a table");
        let (start, size) = (first * block_size, (last - first + 1) * block_size);
        let clashes = |other: &Partition| {
            other.name == name && !name.is_empty()
                || start < other.start + other.size && other.start < start + size
        };
        demand!(!partitions.iter().any(clashes), "{name:?} overlaps another, or has its name");
        partitions.push(Partition { name, number, guid: entry.unique_partition_guid, start, size });
    }
    Ok(partitions)
}

/// Writes both tables, for partitions with these names and MiB. They follow each other from the
/// first MiB on, and the disk needs one more at its end. `random` gives the GUIDs.
pub fn format(
    disk: &mut dyn Disk,
    partitions: &[(&str, u64)],
    random: &mut dyn FnMut() -> [u8; 16],
) -> Result {
    let block_size = disk.block_size();
    let (blocks, mut next) = (disk.size() / block_size, MIB / block_size);
    let mut table = Vec::new();
    for &(name, mib) in partitions {
        let first = next;
        next += mib * MIB / block_size;
        table.extend(bytes_of(&GptPartitionEntry {
            partition_type_guid: LINUX_DATA,
            unique_partition_guid: Guid::from_random_bytes(random()),
            starting_lba: LbaLe::from_u64(first),
            ending_lba: LbaLe::from_u64(next - 1),
            name: name.parse().map_err(Error::new)?,
            ..Default::default()
        }));
    }
    demand!(
        partitions.len() <= USUAL_ENTRIES && next * block_size + MIB <= disk.size(),
        "the partitions do not fit"
    );
    table.resize(USUAL_ENTRIES * ENTRY_SIZE, 0);

    let (last, length) = (blocks - 1, table.len() as u64 / block_size);
    let disk_guid = Guid::from_random_bytes(random());
    disk.write(0, bytes_of(&MasterBootRecord::protective_mbr(blocks)))?;
    for (own, other, entries) in [(1, last, 2), (last, 1, last - length)] {
        let mut header = GptHeader {
            disk_guid,
            my_lba: LbaLe::from_u64(own),
            alternate_lba: LbaLe::from_u64(other),
            partition_entry_lba: LbaLe::from_u64(entries),
            first_usable_lba: LbaLe::from_u64(2 + length),
            last_usable_lba: LbaLe::from_u64(last - length - 1),
            partition_entry_array_crc32: Crc32(U32Le::from_u32(CRC.checksum(&table))),
            number_of_partition_entries: U32Le::from_u32(USUAL_ENTRIES as u32),
            ..Default::default()
        };
        header.update_header_crc32();
        disk.write(own * block_size, bytes_of(&header))?;
        disk.write(entries * block_size, &table)?;
    }
    Ok(())
}
