//! The layout against sgdisk and openssl, and against a host that damages it.

use std::fs;
use std::process::Command;

use instance_disk::{Block, Disk, Entry, Error, MAX_ENTRIES, Partition, Record, create};
use test_support::{filter, output};

const KEY: [u8; 32] = [5; 32];
const NONCE: [u8; 12] = [6; 12];
/// The offset of the partition, and of its first entry.
const START: usize = 40 * 512;
const FIRST: usize = START + 512;

fn record() -> Record {
    Record { code: [1; 64], authority: [2; 64], salt: [3; 64], mode: 1 }
}

/// The record that was found, or nothing if it has just been stored.
fn boot(disk: &mut dyn Disk) -> Result<Option<Record>, Error> {
    match Partition::find(disk)?.expect("no partition").entry(disk, &KEY)? {
        Entry::Stored(found) => Ok(Some(found)),
        Entry::Free(place) => place.store(disk, &record(), &KEY, &NONCE).map(|()| None),
    }
}

fn used() -> Vec<u8> {
    let mut disk = create(&[7; 32]);
    assert_eq!(boot(&mut disk), Ok(None));
    disk
}

fn changed(mut disk: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    disk[at..][..bytes.len()].copy_from_slice(bytes);
    disk
}

fn foreign_header(payload_size: u64) -> Vec<u8> {
    [&[9; 16][..], &payload_size.to_le_bytes()].concat()
}

#[test]
fn sgdisk_accepts_our_table_and_we_find_the_partition_in_its() {
    let report =
        String::from_utf8(filter(&["/sbin/sgdisk", "--verify", "--print"], &create(&[7; 32])))
            .unwrap();
    assert!(
        report.contains("No problems found") && report.contains("8300  vm-instance"),
        "{report}"
    );
    let ours = create(&std::array::from_fn(|at| at as u8));
    let (disk_guid, partition_guid) = (&ours[512 + 56..], &ours[1024 + 16..]);
    assert_eq!((disk_guid[15], partition_guid[15]), (15, 31));

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, vec![0; 1 << 20]).unwrap();
    let layout = "-a 1 -n 1:100:199 -c 1:vm-instance2 -n 7:300:309 -c 7:vm-instance -n 9:400:499 -c 9:vm-instance";
    output(Command::new("/sbin/sgdisk").args(layout.split(' ')).arg(file.path()));
    let theirs = fs::read(&file).unwrap();
    assert_eq!(Partition::find(&mut theirs.clone()).unwrap_err(), Error::Header);
    let mut disk = changed(theirs, 300 * 512, b"Android-VM-instance\x01\0");
    assert_eq!([boot(&mut disk), boot(&mut disk)], [Ok(None), Ok(Some(record()))]);
    assert_eq!(Partition::find(&mut disk[..309 * 512].to_vec()).unwrap_err(), Error::Bounds);
}

#[test]
fn the_record_is_laid_out_and_sealed_as_specified() {
    let disk = used();
    assert_eq!(
        hex::encode(&disk[FIRST..][..24]),
        "90d2174a038a4bc6adf3824848fc5825dd00000000000000"
    );
    let payload = &disk[FIRST + 512..][..512];
    assert_eq!(payload[209..], [&NONCE[..], &[0; 291]].concat());

    let kdf = format!(
        "kdf -binary -keylen 32 -kdfopt digest:SHA512 -kdfopt hexkey:{} -kdfopt info:vm-instance HKDF",
        hex::encode(KEY)
    );
    let key = hex::encode(output(Command::new("openssl").args(kdf.split(' '))));
    // GCM encrypts in counter mode, from 2.
    let counter = hex::encode(NONCE) + "00000002";
    let plain = filter(
        &["openssl", "enc", "-d", "-aes-256-ctr", "-K", &key, "-iv", &counter, "-in"],
        &payload[..193],
    );
    assert_eq!(plain, [&[1; 64][..], &[2; 64], &[3; 64], &[1]].concat());
}

#[test]
fn a_changed_cut_or_foreign_record_does_not_open() {
    let disk = used();
    for at in FIRST + 512..FIRST + 512 + 221 {
        assert_eq!(boot(&mut changed(disk.clone(), at, &[!disk[at]])), Err(Error::Seal));
    }
    for size in [0, 220, 222, u64::MAX] {
        assert_eq!(
            boot(&mut changed(disk.clone(), FIRST + 16, &size.to_le_bytes())),
            Err(Error::RecordSize(size))
        );
    }
    let partition = Partition::find(&mut disk.clone()).unwrap().unwrap();
    assert_eq!(partition.entry(&mut disk.clone(), &[4; 32]).unwrap_err(), Error::Seal);
    assert_eq!(boot(&mut changed(disk, START + 19, &[2])), Err(Error::Header));
}

#[test]
fn others_entries_are_skipped_and_left_alone() {
    let before = changed(
        changed(create(&[7; 32]), FIRST, &foreign_header(513)),
        FIRST + 3 * 512,
        &foreign_header(0),
    );
    let mut disk = before.clone();
    assert_eq!([boot(&mut disk), boot(&mut disk)], [Ok(None), Ok(Some(record()))]);
    assert_eq!(disk, changed(before, FIRST + 4 * 512, &used()[FIRST..][..1024]));
}

#[test]
fn the_walk_is_bounded() {
    let with_payload = |size| boot(&mut changed(create(&[7; 32]), FIRST, &foreign_header(size)));
    let room = (1968 - 4) * 512;
    assert_eq!(
        [room, room + 1, u64::MAX].map(with_payload),
        [Ok(None), Err(Error::Full), Err(Error::Full)]
    );
    let with_entries =
        |count| {
            boot(&mut (0..count).fold(create(&[7; 32]), |disk, n| {
                changed(disk, FIRST + 512 * n, &foreign_header(0))
            }))
        };
    assert_eq!(
        [MAX_ENTRIES, MAX_ENTRIES + 1].map(with_entries),
        [Ok(None), Err(Error::TooManyEntries)]
    );
}

#[test]
fn a_disk_without_a_valid_table_has_no_partition() {
    let good = create(&[7; 32]);
    let mut rng = fastrand::Rng::with_seed(6);
    // The header's size field and its reserved word are under the checksum too.
    let damaged = (512..512 + 92).chain((0..200).map(|_| rng.usize(1024..34 * 512)));
    for mut disk in damaged.map(|at| changed(good[..64 * 512].to_vec(), at, &[!good[at]])) {
        assert!(Partition::find(&mut disk).unwrap().is_none());
    }
    for blocks in [0, 1, 2, 33] {
        assert!(Partition::find(&mut good[..blocks * 512].to_vec()).unwrap().is_none());
    }
}

/// A disk whose power fails after so many writes.
struct Failing(Vec<u8>, usize);

impl Disk for Failing {
    fn blocks(&self) -> u64 {
        self.0.blocks()
    }

    fn read(&mut self, index: u64) -> Result<Block, Error> {
        self.0.read(index)
    }

    fn write(&mut self, index: u64, block: &Block) -> Result<(), Error> {
        self.1 = self.1.checked_sub(1).ok_or(Error::Device("no power"))?;
        self.0.write(index, block)
    }
}

#[test]
fn a_power_cut_after_any_write_leaves_a_disk_that_boots() {
    for writes in 0..=2 {
        let mut disk = Failing(create(&[7; 32]), writes);
        assert_eq!(boot(&mut disk).is_ok(), writes == 2);
        assert_eq!(boot(&mut disk.0), Ok((writes == 2).then(record)));
        assert_eq!(disk.0, used());
    }
}

#[test]
fn a_table_needs_entries_of_the_usual_size_and_not_too_many() {
    use pvmfw_gpt::{ENTRY_SIZE, HEADER_SIZE, Header, MAX_ENTRIES, Table};
    let open = |entries: usize, entry_size: usize, block_size| {
        let mut header: Header =
            bytemuck::pod_read_unaligned(&create(&[7; 32])[512..][..HEADER_SIZE]);
        header.number_of_partition_entries.set(entries as u32);
        header.size_of_partition_entry.set(entry_size as u32);
        header.update_header_crc32();
        let header = bytemuck::bytes_of(&header).try_into().unwrap();
        Table::open(header, block_size, 1 << 20).map(|it| it.entries_left())
    };
    assert_eq!(open(MAX_ENTRIES, ENTRY_SIZE, 512), Ok(MAX_ENTRIES));
    for refused in [open(MAX_ENTRIES + 1, 128, 512), open(128, 256, 512), open(128, 128, 0)] {
        assert_eq!(refused, Err(pvmfw_gpt::Error::UnsupportedSize));
    }
}
