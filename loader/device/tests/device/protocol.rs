//! fastboot's engine, with what no real client would send.

use std::cell::RefCell;

use loader_core::board::wire::Port;
use loader_core::disk::Source;
use loader_core::fastboot::Fastboot;
use loader_core::{Cause, Result, fault};
use test_support::filter;

use crate::power::record;
use crate::simulation::{Device, Event};

/// What is left to read, and what was written.
struct Script<'a>(RefCell<&'a [u8]>, RefCell<Vec<u8>>);

impl Port for Script<'_> {
    fn send(&self, bytes: &[u8]) -> Result {
        let mut written = self.1.borrow_mut();
        written.extend(bytes);
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        let bytes =
            self.0.borrow_mut().split_off(..buffer.len()).ok_or(fault!(ConnectionLost, "gone"))?;
        buffer.copy_from_slice(bytes);
        Ok(())
    }
}

fn converse(device: &mut Device, is_userspace: bool, input: &[u8]) -> Vec<String> {
    let size = input.len().max(1 << 16);
    let script = Script(input.into(), vec![].into());
    device.with(|drive, chip| {
        if !is_userspace {
            chip.reset().unwrap();
        }
        let _ = Fastboot::new(drive, chip, &mut vec![0; size], is_userspace).serve(&script);
    });
    let (output, mut replies) = (script.1.take(), vec![]);
    let mut rest = output.strip_prefix(b"FB01").unwrap_or_default();
    while let Some(size) = rest.split_off(..8) {
        let size = u64::from_be_bytes(size.try_into().unwrap()) as usize;
        assert!(size <= 256);
        replies.push(String::from_utf8(rest.split_off(..size).unwrap().into()).unwrap());
    }
    replies.retain(|it| it != "FAILgone");
    replies
}

fn stream(packets: &[&[u8]]) -> Vec<u8> {
    let framed = packets.iter().flat_map(|it| [&(it.len() as u64).to_be_bytes(), *it].concat());
    b"FB01".iter().copied().chain(framed).collect()
}

/// The replies to these packets.
pub fn talk(device: &mut Device, is_userspace: bool, packets: &[&[u8]]) -> Vec<String> {
    converse(device, is_userspace, &stream(packets))
}

fn flash(device: &mut Device, image: &[u8]) -> String {
    flash_to(device, "dtbo_a", image)
}

/// The last reply to a download of `image` and a command to flash it.
pub fn flash_to(device: &mut Device, partition: &str, image: &[u8]) -> String {
    talk(
        device,
        false,
        &[
            format!("download:{:08x}", image.len()).as_bytes(),
            image,
            format!("flash:{partition}").as_bytes(),
        ],
    )
    .pop()
    .unwrap()
}

pub fn has_written(events: &[Event]) -> bool {
    events.iter().any(|it| matches!(it, Event::Write(..)))
}

/// With blocks of 8 bytes.
pub fn sparse(blocks: u32, chunks: &[(u32, u32, &[u8])]) -> Vec<u8> {
    let header = [0xed26_ff3a, 1, 28 | 12 << 16, 8, blocks, chunks.len() as u32, 0];
    let chunk = |&(kind, blocks, body): &(u32, u32, &[u8])| {
        [[0xcac0 + kind, blocks, 12 + body.len() as u32].map(u32::to_le_bytes).as_flattened(), body]
            .concat()
    };
    header.into_iter().flat_map(u32::to_le_bytes).chain(chunks.iter().flat_map(chunk)).collect()
}

#[test]
fn a_malformed_packet_is_refused_and_writes_nothing() {
    let mut device = Device::new("--state unlocked");
    let endless = [&stream(&[b"download:00000004"])[..], &[0xff; 8]].concat();
    for (input, last) in [
        (stream(&[b""]), "there is no command \"\""),
        (stream(&[b"flash:\x1b[2J"]), "printable ASCII"),
        (stream(&[&[b'a'; 4096]]), "there is no command"),
        (stream(&[&[b'a'; 4097], b"erase:boot_a"]), "4097 bytes is more than the 4096"),
        (stream(&[b"download:1"]), "8 hex digits"),
        (stream(&[b"download:+0000001"]), "8 hex digits"),
        (stream(&[b"download:00010001"]), "more than the buffer's 65536"),
        (stream(&[b"download:00000004", b"12345", b"flash:boot_a"]), "5 bytes is more than the 4"),
        (endless, "18446744073709551615 bytes"),
        (stream(&[b"flash:boot_a"]), "nothing has been downloaded"),
        (
            stream(&[b"download:00000001", b"1", b"download:0", b"flash:boot_a"]),
            "nothing has been downloaded",
        ),
        (stream(&[b"download:00000001", b"1", b"flash:fuses"]), "no partition \"fuses\""),
        (stream(&[b"set_active:c"]), "no slot \"c\""),
        (stream(&[b"create-logical-partition:a:1"]), "are fastbootd's"),
    ] {
        let events = record(&mut device, |device| {
            let reply = converse(device, false, &input).pop().unwrap();
            assert!(reply.starts_with("FAIL") && reply.contains(last), "{last}: {reply}");
        });
        assert!(!has_written(&events), "{last}");
    }
    assert_eq!(converse(&mut device, false, b"GET / HTTP/1.1\r\n"), [""; 0]);
}

#[test]
fn a_refused_command_gets_a_code_before_its_message_unless_it_is_getvar() {
    let mut device = Device::new("--state unlocked");
    for geometry in [4096, 8192] {
        device.flip("super", geometry);
    }
    for (command, cause) in [
        ("dance", Cause::BadCommand),
        ("erase:fuses", Cause::NoPartition),
        ("download:00010001", Cause::TooLarge),
        ("delete-logical-partition:a", Cause::BadSuper),
    ] {
        let replies = talk(&mut device, true, &[command.as_bytes()]);
        assert_eq!(replies[0], format!("INFOcode: {}", cause.code()));
        assert!(replies.len() == 2 && replies[1].starts_with("FAIL"), "{replies:?}");
    }
    assert_eq!(talk(&mut device, true, &[b"getvar:absent"]), ["FAILthere is no such variable"]);

    let stranger = Script(b"GET / HTTP/1.1\r\n"[..].into(), vec![].into());
    let ending =
        device.with(|drive, chip| Fastboot::new(drive, chip, &mut [], true).serve(&stranger));
    assert_eq!(ending.unwrap_err().cause(), Cause::ConnectionLost);
}

#[test]
fn a_sparse_image_is_checked_whole_and_its_skips_stay() {
    let mut device = Device::new("--state unlocked");
    let gzip = filter(&["gzip", "-c"], b"12345678\0\0\0\0\0\0\0\0abcdabcd");
    let good = sparse(
        3,
        &[(1, 1, b"12345678"), (3, 1, b""), (2, 1, b"abcd"), (4, 0, &gzip[gzip.len() - 8..][..4])],
    );
    assert_eq!([flash(&mut device, &[b'-'; 32]), flash(&mut device, &good)], ["OKAY"; 2]);
    assert_eq!(
        device.with(|drive, _| drive.read_vec("dtbo_a", 0, 28)).unwrap(),
        b"12345678--------abcdabcd----"
    );

    let with = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let raw = (1, 1, &b"87654321"[..]);
    for (image, message) in [
        (good[..20].into(), "header is cut short"),
        (with(4, 2), "version 2"),
        (with(12, 6), "header is malformed"),
        (with(19, 1), "and the partition 8388608"),
        (with(23, 0xff), "chunk 5 is cut short"),
        (with(40, b'x'), "checksum is wrong"),
        ([&good[..], b"x"].concat(), "do not add up"),
        (sparse(2, &[raw]), "do not add up"),
        (sparse(1, &[raw, (2, u32::MAX, b"abcd")]), "runs past the image's end"),
        (sparse(2, &[raw, (1, 1, b"short")]), "chunk 2 is malformed"),
        (sparse(2, &[raw, (5, 1, b"")]), "chunk 2 is malformed"),
    ] {
        let events = record(&mut device, |device| {
            assert!(flash(device, &image).contains(message), "{message}")
        });
        assert!(!has_written(&events), "{message}");
    }
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..2000 {
        let (image, mut reply) = (
            with(rng.usize(4..good.len()), rng.choice([0, 1, 0x7f, 0xff]).unwrap()),
            String::new(),
        );
        let events = record(&mut device, |device| reply = flash(device, &image));
        assert!(reply == "OKAY" || !has_written(&events));
    }
}

/// Sets both checksums of a table in `super`.
fn seal(table: &mut [u8]) {
    let sha256 = |bytes: &[u8]| avb::Hasher::new(avb::HashAlgorithm::Sha256, bytes).finish();
    let tables = sha256(&table[128..]);
    table[48..80].copy_from_slice(&tables);
    table[12..44].fill(0);
    let header = sha256(&table[..128]);
    table[12..44].copy_from_slice(&header);
}

#[test]
fn a_logical_partition_can_grow_over_an_empty_extent() {
    let mut device = Device::new("--state unlocked");
    let create: [&[u8]; 2] =
        [b"create-logical-partition:a:4096", b"create-logical-partition:b:4096"];
    assert_eq!(talk(&mut device, true, &create), ["OKAY"; 2]);
    let mut table = device.with(|drive, _| drive.read_vec("super", 12288, 392)).unwrap();
    // The sectors in the extent of `b`.
    assert_eq!(std::mem::take(&mut table[256]), 8);
    seal(&mut table);
    device.with(|drive, _| drive.write("super", 12288, &table)).unwrap();
    let commands: [&[u8]; 3] = [
        b"resize-logical-partition:a:8192",
        b"getvar:partition-size:a",
        b"getvar:partition-size:b",
    ];
    assert_eq!(talk(&mut device, true, &commands), ["OKAY", "OKAY0x2000", "OKAY0x0"]);
}

#[test]
fn a_table_of_logical_partitions_is_never_taken_on_trust() {
    let mut device = Device::new("--state unlocked");
    assert_eq!(talk(&mut device, true, &[b"create-logical-partition:a:4096"]), ["OKAY"]);
    let table = device.with(|drive, _| drive.read_vec("super", 12288, 316)).unwrap();
    let start = device.with(|drive, _| drive.partition("super").unwrap().start);
    for (at, byte) in (80..table.len()).flat_map(|at| [(at, 1), (at, 0xff)]) {
        let mut table = table.clone();
        table[at] = byte;
        seal(&mut table);
        let mut device = device.clone();
        device.disk.put(start + 12288, &table);
        let commands: [&[u8]; 4] =
            [b"resize-logical-partition:a:8192", b"download:00000001", b"x", b"flash:a"];
        for event in record(&mut device, |device| _ = talk(device, true, &commands)) {
            if let Event::Write(offset, bytes) = event
                && bytes == b"x"
            {
                assert!((start + 12288 + 4 * 65536..start + (256 << 20)).contains(&offset), "{at}");
            }
        }
    }
}
