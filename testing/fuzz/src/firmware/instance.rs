//! The instance disk: its GPT, the entries in its partition, and the sealed record.

use std::collections::BTreeMap;

use instance_disk::{BLOCK_SIZE, Block, Disk, Entry, Error, Partition, Record};

use super::assert_printable;
use crate::gpt;
use crate::input::{self, array, padded};

const KEY: &[u8; 32] = &[5; 32];
const RECORD: Record = Record { code: [1; 64], authority: [2; 64], salt: [3; 64], mode: 1 };
/// Where [`gpt::build`] puts the first partition.
const START: u64 = 64;

/// A disk of zeroes, but for some blocks.
struct Sparse {
    size: u64,
    blocks: BTreeMap<u64, Block>,
}

impl Disk for Sparse {
    fn blocks(&self) -> u64 {
        self.size
    }

    fn read(&mut self, index: u64) -> Result<Block, Error> {
        assert!(index < self.size, "a read outside the disk");
        Ok(self.blocks.get(&index).copied().unwrap_or([0; BLOCK_SIZE]))
    }

    fn write(&mut self, index: u64, block: &Block) -> Result<(), Error> {
        assert!(index < self.size, "a write outside the disk");
        self.blocks.insert(index, *block);
        Ok(())
    }
}

/// The parts are the disk's size, the GPT's header and entries, then each block of the partition.
/// The checksums are set unless the size has a ninth byte.
fn disk(data: &[u8]) -> Sparse {
    let [size, header, table] = input::parts(data);
    let mut header: Vec<u8> = padded(header, 92);
    if size.len() <= 8 {
        gpt::seal(&mut header, table);
    }
    let table = (1..).zip([&header[..]].into_iter().chain(table.chunks(BLOCK_SIZE)));
    let all = table.chain((START..).zip(input::split(data).skip(3)));
    let blocks = all.map(|(index, bytes)| (index, array(bytes, 0))).collect();
    Sparse { size: u64::from_le_bytes(array(size, 0)), blocks }
}

pub fn run(data: &[u8]) -> bool {
    open(&mut disk(data)).map_err(assert_printable) == Ok(true)
}

/// Opens the disk as two boots in a row would. Returns whether there is a partition.
fn open(disk: &mut Sparse) -> Result<bool, Error> {
    let Some(partition) = Partition::find(disk)? else { return Ok(false) };
    if let Entry::Free(place) = partition.entry(disk, KEY)? {
        place.store(disk, &RECORD, KEY, &[6; 12]).unwrap();
    }
    assert!(matches!(partition.entry(disk, KEY), Ok(Entry::Stored(record)) if record == RECORD));
    assert_eq!(partition.entry(disk, &[0; 32]).err(), Some(Error::Seal));
    Ok(true)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (header, table) = gpt::build(&[("vm-instance", 256), ("other", 4)], 512);
    let foreign: Vec<u8> = [&[9; 16][..], &5_u64.to_le_bytes()].concat();
    let size: [u8; 8] = 1024_u64.to_le_bytes();
    let fresh: Vec<u8> =
        input::join(&[&size, &header, &table, b"Android-VM-instance\x01\0", &foreign, b"guest"]);
    let mut used: Sparse = disk(&fresh);
    open(&mut used).unwrap();
    let [entry, record] = [3, 4].map(|index| used.blocks[&(START + index)]);
    vec![input::join(&[&fresh, &entry[..24], &record[..224]]), fresh]
}
