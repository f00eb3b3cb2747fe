//! The log of QEMU's `blklogwrites`, and the disks that a power cut may leave at each of its entries.

const SECTOR: usize = 512;

pub enum Entry {
    Write { offset: usize, bytes: Vec<u8> },
    Flush,
}

/// Behind the log's first sector, each entry has a sector of its own, and then its data.
pub fn parse(log: &[u8]) -> Vec<Entry> {
    let (mut rest, mut entries) = (&log[SECTOR..], Vec::new());
    while let Some((head, tail)) = rest.split_first_chunk::<SECTOR>() {
        let [first, count, flags] =
            [0, 1, 2].map(|field| u64::from_le_bytes(head.as_chunks().0[field]) as usize);
        let bytes;
        (bytes, rest) = tail.split_at(count * SECTOR);
        entries.push(match flags {
            0 => Entry::Write { offset: first * SECTOR, bytes: bytes.into() },
            1 => Entry::Flush,
            _ => panic!("an entry has the flags {flags}"),
        });
    }
    entries
}

/// The numbers of the entries that write the header.
pub fn header_writes(entries: &[Entry]) -> Vec<usize> {
    (0..entries.len()).filter(|&it| matches!(entries[it], Entry::Write { offset: 0, .. })).collect()
}

/// A blank disk after `entries`. `survives` decides for each sector written since the last flush.
pub fn replay(size: usize, entries: &[Entry], mut survives: impl FnMut() -> bool) -> Vec<u8> {
    let flushed = entries.iter().rposition(|entry| matches!(entry, Entry::Flush)).unwrap_or(0);
    let mut disk = vec![0; size];
    for (number, entry) in entries.iter().enumerate() {
        let Entry::Write { offset, bytes } = entry else { continue };
        for (place, sector) in disk[*offset..].chunks_mut(SECTOR).zip(bytes.chunks(SECTOR)) {
            if number < flushed || survives() {
                place.copy_from_slice(sector);
            }
        }
    }
    disk
}
