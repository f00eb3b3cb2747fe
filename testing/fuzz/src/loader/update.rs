//! An update package, applied to a device by its client.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::LazyLock;

use loader_core::bl2::SLOTTED;
use loader_core::board::Lifecycle;
use loader_core::disk::{Drive, Source};
use loader_core::misc::{BootSlot, BootSlots};
use loader_update::Client;

use super::release::{self, DISK};
use crate::input::{self, padded, sha256};
use crate::signing::{resign_all, sign_digest};
use crate::{packing, scratch};

// The first byte says what the rest is.
/// A whole package or a zip, which is not signed again.
const PACKAGE: u8 = 0;
/// A manifest, and the chunks behind it if they differ.
const MANIFEST: u8 = 1;
/// The number of a partition, and its one chunk in xz or bzip2.
const CHUNK: u8 = 2;
/// The number of a partition, and its image.
const IMAGE: u8 = 3;

const BLOCK: usize = 4096;
const REPLACE: usize = 0;
const REPLACE_BZ: usize = 1;
const REPLACE_XZ: usize = 8;

/// A partition, in one chunk.
#[derive(Clone)]
struct Content {
    plain: Vec<u8>,
    kind: usize,
    chunk: Vec<u8>,
}

static CONTENTS: LazyLock<[Content; 9]> = LazyLock::new(|| {
    SLOTTED.map(|name| {
        let plain: Vec<u8> = in_blocks(release::image(name));
        Content { chunk: packing::xz(&plain), kind: REPLACE_XZ, plain }
    })
});
static SIGNATURES_SIZE: LazyLock<usize> = LazyLock::new(|| signatures(&[]).len());
static GENUINE: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| describe(&*CONTENTS));

pub fn run(data: &[u8]) -> bool {
    let [kind, rest @ ..] = data else { return false };
    let package: Vec<u8> = match (kind % 4, rest) {
        (PACKAGE, _) => rest.into(),
        (MANIFEST, _) => match input::parts(rest) {
            [manifest, []] => seal(manifest, &GENUINE.1),
            [manifest, chunks] => seal(manifest, chunks),
        },
        (kind, [number, bytes @ ..]) => replace(usize::from(*number) % SLOTTED.len(), kind, bytes),
        _ => return false,
    };
    let path: PathBuf = scratch::file("payload.bin", &package);
    let (board, mut disk) = (release::board(Lifecycle::Locked, false), DISK.clone());
    let mut drive = Drive::open(&mut disk).unwrap();
    let client = Client {
        board: &board,
        running: Some(BootSlot::A),
        battery: None,
        min_battery: 0,
        staging: path.parent().unwrap(),
        log: &|_| (),
    };
    let result = client.apply(&mut drive, &path);

    let active: BootSlot = if result.is_ok() { BootSlot::B } else { BootSlot::A };
    assert_eq!(BootSlots::read(&mut drive).unwrap().active(), Some(active));
    if result.is_ok() && kind % 4 == PACKAGE {
        for (name, Content { plain, .. }) in SLOTTED.iter().zip(&*CONTENTS) {
            assert!(drive.read_vec(&format!("{name}_b"), 0, plain.len()).unwrap() == *plain);
        }
    }
    let mut open = drive.partitions().to_vec();
    open.retain(|it| it.name == "misc" || it.name.ends_with("_b"));
    let written = release::written(&disk);
    assert!(
        written.iter().all(|(at, _)| open.iter().any(|it| at.wrapping_sub(it.start) < it.size))
    );
    assert!(result.is_ok() || kind % 4 != PACKAGE || written.is_empty());
    result.is_ok()
}

fn in_blocks(image: &[u8]) -> Vec<u8> {
    padded(image, image.len().next_multiple_of(BLOCK))
}

fn replace(number: usize, kind: u8, bytes: &[u8]) -> Vec<u8> {
    let mut contents: [Content; 9] = CONTENTS.clone();
    if kind == CHUNK {
        contents[number].chunk = bytes.into();
        contents[number].kind = if bytes.starts_with(b"BZ") { REPLACE_BZ } else { REPLACE_XZ };
    } else {
        let mut plain: Vec<u8> = in_blocks(bytes);
        resign_all(&mut plain);
        contents[number] = Content { chunk: plain.clone(), kind: REPLACE, plain };
    }
    let (manifest, chunks) = describe(&contents);
    seal(&manifest, &chunks)
}

fn varint(value: usize) -> Vec<u8> {
    match value {
        ..128 => vec![value as u8],
        _ => [vec![value as u8 | 128], varint(value >> 7)].concat(),
    }
}

fn number(tag: usize, value: usize) -> Vec<u8> {
    [varint(tag << 3), varint(value)].concat()
}

fn field(tag: usize, parts: &[Vec<u8>]) -> Vec<u8> {
    let body: Vec<u8> = parts.concat();
    [varint(tag << 3 | 2), varint(body.len()), body].concat()
}

fn signatures(signed: &[u8]) -> Vec<u8> {
    field(1, &[field(2, &[sign_digest(&sha256(signed))]), field(1000, &[vec![0; 8]])])
}

/// The manifest, and the chunks.
fn describe(contents: &[Content]) -> (Vec<u8>, Vec<u8>) {
    let (mut manifest, mut chunks): (Vec<u8>, Vec<u8>) = (number(3, BLOCK), Vec::new());
    for (&name, Content { plain, kind, chunk }) in SLOTTED.iter().zip(contents) {
        let operation: [Vec<u8>; 5] = [
            number(1, *kind),
            number(2, chunks.len()),
            number(3, chunk.len()),
            field(6, &[number(1, 0), number(2, plain.len() / BLOCK)]),
            field(8, &[sha256(chunk)]),
        ];
        let new: Vec<u8> = field(7, &[number(1, plain.len()), field(2, &[sha256(plain)])]);
        manifest.extend(field(13, &[field(1, &[name.into()]), new, field(8, &operation)]));
        chunks.extend(chunk);
    }
    ([manifest, number(4, chunks.len()), number(5, *SIGNATURES_SIZE)].concat(), chunks)
}

fn seal(manifest: &[u8], chunks: &[u8]) -> Vec<u8> {
    let sizes = [2, manifest.len() as u64].map(u64::to_be_bytes);
    let head = [b"CrAU", sizes.as_flattened(), &(*SIGNATURES_SIZE as u32).to_be_bytes(), manifest];
    let head: Vec<u8> = head.concat();
    [&head, &signatures(&head), chunks, &signatures(&[&head, chunks].concat())].concat()
}

fn bzip2(plain: &[u8]) -> Vec<u8> {
    let mut packed: Vec<u8> = Vec::new();
    bzip2::read::BzEncoder::new(plain, bzip2::Compression::fast())
        .read_to_end(&mut packed)
        .unwrap();
    packed
}

fn zip(payload: &[u8]) -> Vec<u8> {
    let mut zip = rawzip::ZipArchiveWriter::new(Vec::new());
    let (mut entry, config) = zip.new_file("payload.bin").start().unwrap();
    let mut writer = config.wrap(&mut entry);
    writer.write_all(payload).unwrap();
    let (_, descriptor) = writer.finish().unwrap();
    entry.finish(descriptor).unwrap();
    zip.finish().unwrap()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (manifest, chunks) = &*GENUINE;
    let mut all: Vec<Vec<u8>> = vec![
        [&[PACKAGE], &seal(manifest, chunks)[..]].concat(),
        [&[PACKAGE], &zip(&seal(manifest, chunks))[..]].concat(),
        [&[MANIFEST], &manifest[..]].concat(),
        [&[CHUNK, 3], &bzip2(&CONTENTS[3].plain)[..]].concat(),
        [&[CHUNK, 3], &CONTENTS[3].chunk[..]].concat(),
    ];
    for number in [0, 4, 8] {
        all.push([&[IMAGE, number], release::image(SLOTTED[usize::from(number)])].concat());
    }
    all
}
