//! Writing a new table.

use core::ops::Range;

use bytemuck::{bytes_of, cast_slice};
use gpt_disk_types::{Crc32, GptPartitionType, LbaLe, MasterBootRecord, U32Le, guid};

use crate::{CRC, ENTRY_SIZE, Entry, Guid, Header, Name, PRIMARY_BLOCK};

/// The entries in a table that [`write()`] makes, used or not.
pub const NEW_TABLE_ENTRIES: usize = 128;

/// A partition's name, for a constant. It panics if `ascii` has more than 36 bytes.
pub const fn ascii_name(ascii: &[u8]) -> Name {
    let (mut utf16, mut at) = ([0; size_of::<Name>()], 0);
    while at < ascii.len() {
        utf16[2 * at] = ascii[at];
        at += 1;
    }
    Name(utf16)
}

/// The entry for a partition of Linux's data in these `blocks`, of which there is at least one.
pub fn linux_data(name: Name, guid: Guid, blocks: Range<u64>) -> Entry {
    Entry {
        partition_type_guid: GptPartitionType(guid!("0fc63daf-8483-4772-8e79-3d69d8477de4")),
        unique_partition_guid: guid,
        starting_lba: LbaLe::from_u64(blocks.start),
        ending_lba: LbaLe::from_u64(blocks.end - 1),
        name,
        ..Entry::default()
    }
}

/// Sets both checksums in `header`: that of the bytes of its `entries`, and its own.
pub fn seal(header: &mut Header, entries: &[u8]) {
    header.partition_entry_array_crc32 = Crc32(U32Le::from_u32(CRC.checksum(entries)));
    header.update_header_crc32();
}

/// Writes a protective MBR and both copies of the table, by calling `put` with each offset and the
/// bytes that go there. It stops at the first error of `put`.
///
/// The caller sees to it that there are at most [`NEW_TABLE_ENTRIES`] `partitions`, and that the
/// disk has room at each end for two blocks and that many entries.
pub fn write<E>(
    block_size: u64,
    disk_blocks: u64,
    disk_guid: Guid,
    partitions: &[Entry],
    mut put: impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut entries = cast_slice::<_, u8>(partitions).to_vec();
    entries.resize(NEW_TABLE_ENTRIES * ENTRY_SIZE, 0);
    let backup_block = disk_blocks - 1;
    let entry_blocks = entries.len() as u64 / block_size;
    let (primary_entries, backup_entries) = (PRIMARY_BLOCK + 1, backup_block - entry_blocks);

    put(0, bytes_of(&MasterBootRecord::protective_mbr(disk_blocks)))?;
    for (own, other, first_entry) in [
        (PRIMARY_BLOCK, backup_block, primary_entries),
        (backup_block, PRIMARY_BLOCK, backup_entries),
    ] {
        let mut header = Header {
            disk_guid,
            my_lba: LbaLe::from_u64(own),
            alternate_lba: LbaLe::from_u64(other),
            first_usable_lba: LbaLe::from_u64(primary_entries + entry_blocks),
            last_usable_lba: LbaLe::from_u64(backup_entries - 1),
            partition_entry_lba: LbaLe::from_u64(first_entry),
            number_of_partition_entries: U32Le::from_u32(NEW_TABLE_ENTRIES as u32),
            ..Header::default()
        };
        seal(&mut header, &entries);
        put(own * block_size, bytes_of(&header))?;
        put(first_entry * block_size, &entries)?;
    }
    Ok(())
}
