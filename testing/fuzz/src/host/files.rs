//! The files that a user gives to a command, and the values of its flags.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use avb::sign::append_footer;
use command::values;
use decompress::Format;
use file_formats::kernel::Kernel;
use file_formats::modules::Modules;
use file_formats::unpacked::Survey;
use file_formats::{chain, tree};
use files::disk::Snapshot;
use files::{HANDOVER, MIB, key, without_bom};
use instance_disk::Disk;
use test_support::vector;

use crate::input::{padded, put, words};
use crate::signing::{builder, sign};
use crate::{packing, scratch};

/// The limit for unpacking, in place of the commands' 512 MiB, which an input of a few KiB can
/// reach.
const LIMIT: u64 = MIB;

/// The readers under test. The input's first byte chooses one.
const READERS: [fn(&[u8]) -> bool; 7] = [kernel, module, key, chain, root, text, initrd];

pub fn run(data: &[u8]) -> bool {
    let [reader, file @ ..] = data else { return false };
    READERS[usize::from(*reader) % READERS.len()](file)
}

fn kernel(file: &[u8]) -> bool {
    let Ok(kernel) = Kernel::unwrap(file.into(), LIMIT) else { return false };
    assert!(kernel.bytes.len() as u64 <= LIMIT.max(file.len() as u64));
    let again: Kernel = Kernel::unwrap(kernel.bytes.clone(), LIMIT).unwrap();
    assert!(again.bytes == kernel.bytes, "a layer is left");
    true
}

/// Reads the input as the module `ext4`, beside which there is one other, `jbd2`.
fn module(file: &[u8]) -> bool {
    if Format::of(file).is_some_and(|format| format.unpack_within(file, LIMIT).is_err()) {
        return false;
    }
    scratch::file("ext4.ko", file);
    scratch::file("jbd2.ko", &elf(b"depends=virtio_blk\0"));
    let list: PathBuf =
        scratch::file("modules.builtin", b"virtio_pci.ko\nvirtio_blk.ko\nloop.ko\ndm-verity.ko");
    let Ok(modules) = Modules::for_root(list.parent().unwrap(), []) else { return false };
    let names: Vec<&str> = modules.chosen.iter().map(|it| &*it.0).collect();
    assert!(matches!(names[..], ["ext4"] | ["jbd2", "ext4"]), "{names:?}");
    true
}

fn key(file: &[u8]) -> bool {
    // Unlike `read_public`, this takes the seeds' keys, which are published ones.
    let public = key::read_public_or(&scratch::file("key", file), |_| Ok(None));
    let Ok(public) = public else { return false };
    assert_eq!(key::parse_public(&public).as_ref(), Ok(&public));
    let _ = key::parse_private(file);
    true
}

fn chain(file: &[u8]) -> bool {
    let bytes = chain::read(HANDOVER, &scratch::file("chain", file));
    bytes.is_ok_and(|bytes| chain::parse_anchor(&bytes).is_ok())
}

/// The input is the start of a disk, with zeroes behind it up to a size in sectors.
fn root(input: &[u8]) -> bool {
    let [sectors, head @ ..] = input else { return false };
    let disk: Vec<u8> = padded(head, head.len().max(usize::from(*sectors) * 512));
    let path: PathBuf = scratch::file("root", &disk);
    let mut snapshot: Snapshot = Snapshot::open(&path).unwrap();
    assert!(snapshot.read(snapshot.blocks()).is_err());
    let found = verity::examine(&path).unwrap();
    assert!(found.is_none_or(|(geometry, _)| geometry.size() == disk.len() as u64));
    let Ok((_, size, geometry)) = verity::open(&path) else { return false };
    assert!(size <= disk.len() as u64 && size <= geometry.data_size);
    true
}

fn text(file: &[u8]) -> bool {
    let text: String = String::from_utf8_lossy(&without_bom(file)).into();
    let number = values::number(&text);
    let bytes = values::bytes(&text);
    if let Ok(number) = number {
        assert_eq!(values::number(&format!("{number:#x}")), Ok(number));
    }
    assert_eq!(values::instance_id(&text).is_ok(), bytes.as_ref().is_ok_and(|it| it.len() == 64));
    tree::source(file).is_some() | number.is_ok() | bytes.is_ok()
}

/// The input is the size of the pieces in which an initrd is read, and then that initrd.
fn initrd(input: &[u8]) -> bool {
    const PAGE: u64 = 4096;
    let [size, file @ ..] = input else { return false };
    let is_bomb = |mut rest: &[u8]| {
        let outcome = Format::of(rest).map(|it| it.unpack_first(&mut rest, &mut io::sink(), LIMIT));
        outcome.is_some_and(|it| it.is_err_and(|why| format!("{why:#}").contains("past the limit")))
    };
    if (0..file.len()).any(|at| is_bomb(&file[at..])) {
        return false;
    }
    let [whole, in_pieces] = [usize::MAX, usize::from(*size) + 1].map(|size| {
        let mut survey: Survey = Survey::new(PAGE);
        file.chunks(size).for_each(|piece| survey.take(piece));
        survey.finish().map_err(|why| format!("{why:#}"))
    });
    assert_eq!(whole, in_pieces);
    let Ok(Some(unpacked)) = whole else { return false };
    assert!(unpacked.files > 0 && unpacked.files.is_multiple_of(PAGE));
    true
}

/// An archive in cpio's format newc, with one file.
fn archive() -> Vec<u8> {
    let entry = |name: &str, content: &[u8]| {
        let sizes = format!("{:08x}{:032}{:08x}", content.len(), 0, name.len() + 1);
        let header: String = format!("070701{:048}{sizes}{:08}{name}\0", 0, 0);
        [header.as_bytes(), content].map(|it| padded(it, it.len().next_multiple_of(4))).concat()
    };
    [entry("init", b"#!/bin/sh\n"), entry("TRAILER!!!", b"")].concat()
}

/// Archives alone and in rows, each behind a size for its pieces.
fn initrds() -> Vec<Vec<u8>> {
    use packing::{gzip, xz, zstd};

    let plain: Vec<u8> = archive();
    let row: Vec<u8> =
        [&plain[..], &[0; 8], &gzip(&plain), &zstd(&plain), &[0; 3], &xz(&plain)].concat();
    let configured: Vec<u8> =
        [&plain[..], b"a = 1\n\0\0\x08\0\0\0\xf9\0\0\0#BOOTCONFIG\n"].concat();
    let all =
        [gzip(&plain), zstd(&plain), xz(&plain), legacy_lz4::pack(&plain), row, configured, plain];
    all.iter().flat_map(|file| [0, 108].map(|size| [&[size], &file[..]].concat())).collect()
}

/// An arm64 object with one section beside the names, `.modinfo`.
fn elf(fields: &[u8]) -> Vec<u8> {
    const NAMES: &[u8; 16] = b"\0.modinfo\0.str\0\0";
    let mut header: Vec<u8> = padded(b"\x7fELF\x02\x01\x01", 16);
    header.extend(words(&[0xb7 << 16 | 1, 1, 0, 0, 0, 0, 64, 0, 0, 64, 64 << 16, 2 << 16 | 3]));
    let section = |name: u32, kind: u32, at: u32, size: usize| {
        padded(&words(&[name, kind, 0, 0, 0, 0, at, 0, size as u32]), 64)
    };
    let sections = [vec![0; 64], section(1, 1, 272, fields.len()), section(10, 3, 256, 16)];
    [&header, &sections.concat(), &NAMES[..], fields].concat()
}

/// An ext4 superblock, and the same with its hash tree.
fn roots() -> [Vec<u8>; 2] {
    let mut plain: Vec<u8> = vec![0; 1200];
    put(&mut plain, 1024 + 56, b"\x53\xef");
    let (input, size, geometry) = verity::open(&scratch::file("root", &plain)).unwrap();
    let path: PathBuf = scratch::file("verified", &[]);
    verity::write(&input, size, geometry, &File::create(&path).unwrap()).unwrap();
    let verified: Vec<u8> = std::fs::read(path).unwrap();
    [
        [&[8], &plain[..]].concat(),
        [&[(verified.len() / 512) as u8], &verified[..4096 + 96]].concat(),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    use packing::{gzip, legacy_lz4, lz4, xz, zboot, zstd};

    let kernel: Vec<u8> = packing::kernel();
    let mut signed: Vec<u8> = gzip(&kernel);
    let vbmeta: Vec<u8> = sign(builder().hash("boot", &[], &signed));
    append_footer(&mut signed, &vbmeta);
    let mut kernels: Vec<Vec<u8>> = [gzip, legacy_lz4, lz4, xz, zstd].map(|it| it(&kernel)).into();
    kernels.extend([zboot(&zstd(&kernel)), signed.clone(), kernel]);

    let module: Vec<u8> = elf(b"vermagic=6.1 SMP\0depends=jbd2\0softdep=pre: crc32c post: x\0");
    let utf16 =
        |text: &[u8]| [vec![0xff, 0xfe], text.iter().flat_map(|&it| [it, 0]).collect()].concat();
    let (pem, public) = (vector("keys/rsa2048.pem"), vector("keys/rsa2048.avbpubkey"));
    let pkcs1 =
        [b"\x30\x82\x01\x0a\x02\x82\x01\x01\0", &public[8..264], b"\x02\x03\x01\0\x01"].concat();
    let spki = b"\x30\x82\x01\x22\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\0\x03\x82\x01\x0f\0";
    let handover: Vec<u8> = vector("dice/ed25519-normal.bcc");
    let exported: Vec<u8> = chain::parse(&handover).unwrap().to_bytes();
    let spelled: String = exported.iter().map(|byte| format!("{byte:02x} ")).collect();

    let files: [Vec<Vec<u8>>; 7] = [
        kernels,
        vec![xz(&module), module],
        [utf16(&pem), pem, public, [&spki[..], &pkcs1].concat(), pkcs1, signed]
            .into_iter()
            .chain(ml_dsa_keys())
            .collect(),
        vec![handover, exported, spelled.into(), vector("dice/mldsa65-normal.bcc")],
        roots().into(),
        vec![b"0x1_000".into(), b"0a:".repeat(64), utf16(b"/dts-v1/; /plugin/;")],
        initrds(),
    ];
    let with_reader = |(reader, files): (u8, Vec<Vec<u8>>)| {
        files.into_iter().map(move |file| [vec![reader], file].concat())
    };
    (0..).zip(files).flat_map(with_reader).collect()
}

/// An ML-DSA key as PKCS#8, as SPKI and in AVB's format.
fn ml_dsa_keys() -> [Vec<u8>; 4] {
    const ALGORITHM: &[u8] = b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x12";
    let public: Vec<u8> = vector("keys/mldsa65.avbpubkey");
    [
        [b"\x30\x34\x02\x01\0", ALGORITHM, b"\x04\x22\x80\x20", &[7; 32]].concat(),
        [b"\x30\x82\x07\xb2", ALGORITHM, b"\x03\x82\x07\xa1\0", &public[4..]].concat(),
        public,
        vector("keys/mldsa87.pem"),
    ]
}
