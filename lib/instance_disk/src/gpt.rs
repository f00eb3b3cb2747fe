//! Finding the `vm-instance` partition in a disk's partition table.

use core::ops::Range;

use pvmfw_gpt::{Name, PRIMARY_BLOCK, Table, ascii_name};

use crate::{BLOCK_SIZE, Disk, Error};

const ASCII_NAME: &[u8] = b"vm-instance\0";
pub(crate) const NAME: Name = ascii_name(ASCII_NAME);
/// The bytes of a name that are compared. A tool may leave anything behind the NUL that ends it.
const COMPARED: usize = 2 * ASCII_NAME.len();

/// The blocks of the first partition named `vm-instance`. A disk whose primary table is not valid
/// has none: the backup is never read.
pub(crate) fn find(disk: &mut dyn Disk) -> Result<Option<Range<u64>>, Error> {
    let blocks = disk.blocks();
    if blocks < 2 {
        return Ok(None);
    }
    let open = |header| Table::open(header, BLOCK_SIZE as u64, blocks).ok();
    let block = disk.read(PRIMARY_BLOCK)?;
    let Some(mut table) = block.first_chunk().and_then(open) else { return Ok(None) };

    let mut found = None;
    for index in table.blocks() {
        for bytes in disk.read(index)?.as_chunks().0 {
            if let Some(entry) = table.read_entry(bytes)
                && found.is_none()
                && entry.name.0[..COMPARED] == NAME.0[..COMPARED]
            {
                found = Some((entry.starting_lba.to_u64(), entry.ending_lba.to_u64()));
            }
        }
    }
    match table.finish().ok().and(found) {
        Some((first, last)) if first <= last && last < blocks => Ok(Some(first..last + 1)),
        Some(_) => Err(Error::Bounds),
        None => Ok(None),
    }
}
