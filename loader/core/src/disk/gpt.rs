//! What the loader demands of a partition table. Nothing signs the table, so it can only choose
//! which bytes are then verified.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use pvmfw_gpt::{
    ENTRY_SIZE, Guid, HEADER_SIZE, NEW_TABLE_ENTRIES, PRIMARY_BLOCK, Table, linux_data,
};

use super::{Disk, Partition};
use crate::{Cause, Error, Result};

const MIB: u64 = 1 << 20;

/// The partitions in the primary table or, if that is not valid, in the backup.
pub(super) fn read(disk: &mut dyn Disk) -> Result<Vec<Partition>> {
    let blocks = disk.size().checked_div(disk.block_size()).unwrap_or(0);
    demand!(
        blocks > 2 && disk.block_size() >= 512,
        BadPartitionTable,
        "the disk is too small to have one"
    );
    // A backup that cannot be read may be a good one, so its error is the one that counts.
    read_copy(disk, PRIMARY_BLOCK, blocks).or_else(|first| {
        read_copy(disk, blocks - 1, blocks).map_err(|last| if last.is_io() { last } else { first })
    })
}

/// Reads the copy of the table whose header is in `header_block`, on a disk of `blocks` blocks.
fn read_copy(disk: &mut dyn Disk, header_block: u64, blocks: u64) -> Result<Vec<Partition>> {
    let (block_size, mut header) = (disk.block_size(), [0; HEADER_SIZE]);
    super::read(disk, header_block * block_size, &mut header)?;
    let mut table = Table::open(&header, block_size, blocks)
        .map_err(Error::because(Cause::BadPartitionTable))?;
    let (place, mut bytes) = (table.blocks(), vec![[0; ENTRY_SIZE]; table.entries_left()]);
    super::read(disk, place.start * block_size, bytes.as_flattened_mut())?;
    let entries =
        (1..).zip(&bytes).filter_map(|(number, it)| Some((number, table.read_entry(it)?)));
    let entries: Vec<_> = entries.collect();
    table.finish().map_err(Error::because(Cause::BadPartitionTable))?;

    let table_blocks = place.end - place.start;
    let usable = 2 + table_blocks..(blocks - 1).saturating_sub(table_blocks);
    let mut partitions = Vec::<Partition>::new();
    for (number, entry) in entries {
        let (name, first, last) =
            (entry.name.to_string(), entry.starting_lba.to_u64(), entry.ending_lba.to_u64());
        let is_inside = usable.start <= first && first <= last && last < usable.end;
        demand!(is_inside, BadPartitionTable, "{name:?} lies outside the disk, or on a table");
        let (start, size) = (first * block_size, (last - first + 1) * block_size);
        let clashes = |other: &Partition| {
            other.name == name && !name.is_empty()
                || start < other.start + other.size && other.start < start + size
        };
        demand!(
            !partitions.iter().any(clashes),
            BadPartitionTable,
            "{name:?} overlaps another, or has its name"
        );
        partitions.push(Partition { name, number, guid: entry.unique_partition_guid, start, size });
    }
    Ok(partitions)
}

/// Writes a new table, for partitions with these names and sizes in MiB. They follow each other
/// from the first MiB on, and the disk needs one more MiB at its end. `random` gives the GUIDs.
pub fn format(
    disk: &mut dyn Disk,
    partitions: &[(&str, u64)],
    random: &mut dyn FnMut() -> [u8; 16],
) -> Result {
    let block_size = disk.block_size();
    let (mut entries, mut next) = (Vec::new(), MIB / block_size);
    for &(name, mib) in partitions {
        let first = next;
        next += mib * MIB / block_size;
        let name = name.parse().map_err(Error::because(Cause::BadPartitionTable))?;
        entries.push(linux_data(name, Guid::from_random_bytes(random()), first..next));
    }
    demand!(
        entries.len() <= NEW_TABLE_ENTRIES && next * block_size + MIB <= disk.size(),
        NoSpace,
        "the partitions do not fit"
    );
    let (blocks, guid) = (disk.size() / block_size, Guid::from_random_bytes(random()));
    pvmfw_gpt::write(block_size, blocks, guid, &entries, |at, bytes| disk.write(at, bytes))
}
