//! What nothing signs on a device's disk: the GPT, `misc`, and the table in `super`.

use loader_core::board::Lifecycle;
use loader_core::disk::{Drive, Partition};
use loader_core::fastboot::Fastboot;
use loader_core::misc::{BootSlot, BootSlots, Request};
use zerocopy::IntoBytes;

use super::hardware::{DISK_SIZE, Journal, Peer, board, packets};
use crate::input::{self, array, crc32, padded, put, sha256, word, words};
use crate::{assert_apart, gpt};

const LARGE_BLOCKS: u8 = 1;
/// The GPT's header and the geometry are where their copies belong.
const COPIES: u8 = 2;
const KEEP_CHECKSUMS: u8 = 4;

pub fn run(data: &[u8]) -> bool {
    let [options, header, table, message, slots, geometry, area, commands] = input::parts(data);
    let [options] = array(options, 0);
    let (mut header, mut slots) = (padded(header, 92), padded(slots, 32));
    let (mut geometry, mut area) = (padded(geometry, 52), area.to_vec());
    if options & KEEP_CHECKSUMS == 0 {
        gpt::seal(&mut header, table);
        let checksum: [u8; 4] = crc32(&slots[..28]);
        put(&mut slots, 28, &checksum);
        seal_super(&mut geometry, &mut area);
    }
    let block_size: u64 = if options & LARGE_BLOCKS == 0 { 512 } else { 4096 };
    let (header_at, geometry_at) =
        if options & COPIES == 0 { (block_size, 4096) } else { (DISK_SIZE - block_size, 8192) };
    let writes = vec![(header_at, header), (2 * block_size, table.into())];
    let mut disk = Journal { block_size, writes };

    let Ok(mut drive) = Drive::open(&mut disk) else { return false };
    let partitions: Vec<Partition> = drive.partitions().into();
    let places = partitions.iter().map(|it| it.start..it.start + it.size);
    assert_apart(places.chain([0..2 * block_size, DISK_SIZE - block_size..DISK_SIZE]).collect());

    let contents: [(&str, u64, &[u8]); 4] = [
        ("misc", 0, message),
        ("misc", 2048, &slots),
        ("super", geometry_at, &geometry),
        ("super", 12288, &area),
    ];
    let mut is_accepted: bool = true;
    for (name, at, bytes) in contents {
        is_accepted &= drive.write(name, at, bytes).is_ok();
    }
    let Some(is_valid) = misc(&mut drive, &slots) else { return false };
    is_accepted &= is_valid;
    for command in commands.split(|&byte| byte == b'\n').take(8) {
        is_accepted &= execute(&mut drive, command);
    }
    for (start, bytes) in &disk.writes[2..] {
        let end: u64 = start + bytes.len() as u64;
        assert!(partitions.iter().any(|it| it.start <= *start && end <= it.start + it.size));
    }
    is_accepted
}

/// Whether the slot metadata is valid, or nothing if there is no room for it.
fn misc(drive: &mut Drive<'_>, stored: &[u8]) -> Option<bool> {
    let (request, old) = (Request::read(drive).ok()?, BootSlots::read(drive).ok()?);
    request.write(drive).unwrap();
    assert_eq!(Request::read(drive), Ok(request));
    let may_boot: bool = BootSlot::ALL.iter().any(|&slot| old.get(slot).is_bootable());
    assert_eq!(old.active().is_some(), may_boot);

    let slot: BootSlot = old.current().other();
    BootSlots::edit(drive, |slots| slots.activate(slot)).unwrap();
    assert_eq!(BootSlots::read(drive).unwrap().active(), Some(slot));
    drive.write("misc", 2048, stored).unwrap();
    Some(old.as_bytes() == stored)
}

/// A table that a command has written must be one that the next can read.
fn execute(drive: &mut Drive<'_>, command: &[u8]) -> bool {
    let board = board([0; 32], Lifecycle::Dev, false);
    let mut talk = |command: &[u8]| {
        let stream: Vec<u8> = packets(&[command]);
        let peer = Peer::new(&stream);
        let _ = Fastboot::new(drive, &board, &mut [], true).serve(&peer);
        peer.replies()
    };
    let is_done: bool = talk(command).iter().any(|reply| reply.starts_with("OKAY"));
    let verb: &[u8] = command.split(|&byte| byte == b':').next().unwrap();
    if is_done && verb.ends_with(b"-logical-partition") {
        let refusal: Vec<String> = talk(b"delete-logical-partition:?");
        assert!(!refusal.iter().any(|it| it.starts_with("FAILsuper:")), "{refusal:?}");
    }
    is_done
}

fn seal_super(geometry: &mut [u8], area: &mut [u8]) {
    put(geometry, 8, &[0; 32]);
    put(geometry, 8, &sha256(geometry));
    let (header, tables) = (word(area, 8), word(area, 44));
    if area.len() >= header + tables {
        put(area, 48, &sha256(&area[header..][..tables]));
        put(area, 12, &[0; 32]);
        put(area, 12, &sha256(&area[..header]));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let geometry = [words(&[0x616c_4467, 52]), vec![0; 32], words(&[4096, 1, 4096])].concat();
    let area: Vec<u8> = [
        [words(&[0x414c_5030, 10, 128]), vec![0; 32], words(&[288]), vec![0; 32]].concat(),
        words(&[0, 2, 52, 104, 3, 24, 176, 1, 48, 224, 1, 64]),
        [padded(b"system_a", 36), words(&[0, 0, 2, 0])].concat(),
        [padded(b"vendor_a", 36), words(&[0, 2, 1, 0])].concat(),
        words(&[8, 0, 0, 64, 0, 0, 16, 0, 0, 96, 0, 0, 8, 0, 0, 80, 0, 0]),
        [padded(b"default", 36), words(&[0, 1 << 17, 0])].concat(),
        [words(&[64, 0, 8192, 0, 1 << 18, 0]), padded(b"super", 40)].concat(),
    ]
    .concat();
    let mut slots = BootSlots::default();
    slots.mark_successful(BootSlot::A);
    let commands: [&[u8]; 4] = [
        b"create-logical-partition:odm:5000\nresize-logical-partition:system_a:40000",
        b"delete-logical-partition:vendor_a\ngetvar:all",
        b"erase:system_a\nresize-logical-partition:system_a:1",
        b"erase:vendor_a\nset_active:b",
    ];
    let seed = |(options, commands): (u8, &[u8])| {
        let block_size: u32 = if options & LARGE_BLOCKS == 0 { 512 } else { 4096 };
        let (header, table) = gpt::build(&[("misc", 4), ("super", 256), ("boot_a", 8)], block_size);
        let (message, slots) = (b"boot-recovery", slots.as_bytes());
        input::join(&[&[options], &header, &table, message, slots, &geometry, &area, commands])
    };
    (0..).zip(commands).map(seed).collect()
}
