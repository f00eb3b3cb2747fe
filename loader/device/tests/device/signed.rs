//! In MFG and RMA, fastboot writes no byte that a signature does not cover.

use avb::sign::Builder;
use avb::{HashAlgorithm, HashTree};
use loader_core::disk::Source;
use test_support::Folder;

use crate::fixture::{self, RELEASE, key, noise, read};
use crate::io_errors::break_partitions;
use crate::matrix::Bench;
use crate::power::record;
use crate::protocol::{flash_to, has_written, sparse};
use crate::simulation::Device;

const RAW: u32 = 1;
const FILL: u32 = 2;
const SKIP: u32 = 3;

/// Demands that the image is refused with this message, and that nothing is written.
#[track_caller]
fn refuses(device: &mut Device, partition: &str, image: &[u8], message: &str) {
    let mut reply = String::new();
    let events = record(device, |device| reply = flash_to(device, partition, image));
    assert!(reply.starts_with("FAIL") && reply.contains(message), "{partition}: {reply}");
    assert!(!has_written(&events), "{partition}: {reply}");
}

/// A sparse image of `size` bytes that skips all but one chunk, of `length` bytes at `offset`.
fn piece(size: usize, kind: u32, offset: usize, length: usize, body: &[u8]) -> Vec<u8> {
    let [all, before, own] = [size, offset, length].map(|it| it as u32 / 8);
    sparse(all, &[(SKIP, before, b""), (kind, own, body), (SKIP, all - before - own, b"")])
}

fn flipped(image: &[u8], at: usize) -> Vec<u8> {
    [&image[..at], &[image[at] ^ 1], &image[at + 1..]].concat()
}

/// A device in this state, and its own release in `own`.
fn with_release(state: &str) -> (Folder, Device) {
    let folder = fixture::device(&format!("--state {state}"));
    folder.run(&format!("sign {RELEASE} --state {state} -o own"));
    let device = Device::load(&folder);
    (folder, device)
}

fn flash_vbmeta(device: &mut Device, fill: impl FnOnce(&mut Builder) -> &mut Builder) {
    let top = fill(&mut Builder::new(HashAlgorithm::Sha256)).sign(key("mfg")).unwrap();
    assert_eq!(flash_to(device, "vbmeta_a", &top), "OKAY");
}

#[test]
fn every_block_of_every_kind_of_chunk_is_held_against_the_hash_tree() {
    for state in ["mfg", "rma"] {
        let (folder, mut device) = with_release(state);
        // Three blocks of data, a superblock, and a tree of one block.
        let image = folder.read("own/system.img");
        let size = image.len();
        for bad in [
            flipped(&image, 5000),
            flipped(&image, size - 1),
            piece(size, FILL, 0, 3 << 12, b"evil"),
            piece(size, FILL, 4096, 4096, &[0; 4]),
            piece(size, FILL, size - 4096, 4096, b"evil"),
            piece(size, RAW, 4096, 4096, &noise(8, 4096)),
            piece(size, RAW, 8184, 16, &noise(8, 16)),
        ] {
            refuses(&mut device, "system_a", &bad, "not the image that the vbmeta");
        }
        for bad in [
            flipped(&image, (3 << 12) + 20),
            flipped(&image, (3 << 12) + 2000),
            [&image[..], b"evil"].concat(),
            piece(size, FILL, 3 << 12, 4096, b"evil"),
            piece(size + 4096, FILL, size, 4096, b"evil"),
        ] {
            refuses(&mut device, "system_a", &bad, "no signature covers");
        }
        for good in [&image, &piece(size, RAW, 8184, 16, &image[8184..8200])] {
            assert_eq!(flash_to(&mut device, "system_a", good), "OKAY");
        }
        assert!(device.with(|drive, _| drive.read_vec("system_a", 0, size)).unwrap() == image);
    }
}

#[test]
fn each_tree_that_veritysetup_makes_is_checked_and_an_unknown_one_is_refused() {
    const SIZE: usize = 100 << 10;
    let (folder, mut device) = with_release("mfg");
    for (hash, data_block, hash_block) in
        [("sha1", 4096, 4096), ("sha1", 512, 512), ("sha512", 1024, 512)]
    {
        folder.write("image", &noise(4, SIZE));
        folder.shell(&format!(
            "veritysetup format image image --no-superblock --hash-offset {SIZE} --salt 73616c74 \
             --hash {hash} --data-block-size {data_block} --hash-block-size {hash_block} \
             --root-hash-file root"
        ));
        let (image, root) = (folder.read("image"), hex::decode(folder.read("root")).unwrap());
        let mut tree = HashTree::new("system", SIZE as u64, SIZE as u64..image.len() as u64, &root);
        (tree.algorithm, tree.salt) = (hash.as_bytes(), b"salt");
        (tree.data_block_size, tree.hash_block_size) = (data_block, hash_block);
        flash_vbmeta(&mut device, |it| it.hash_tree(&tree));
        for bad in
            [noise(5, image.len()), flipped(&image, SIZE - 1), flipped(&image, image.len() - 1)]
        {
            refuses(&mut device, "system_a", &bad, "not the image that the vbmeta");
        }
        assert_eq!(flash_to(&mut device, "system_a", &image), "OKAY");

        let mut odd = [tree; 5];
        odd[0].algorithm = b"md5";
        odd[1].version = 0;
        odd[2].hash_block_size = 0;
        odd[3].tree_size = 0;
        odd[4].root = b"";
        for tree in odd {
            flash_vbmeta(&mut device, |it| it.hash_tree(&tree));
            refuses(&mut device, "system_a", &image, "its hash tree");
        }
    }
}

#[test]
fn nothing_hides_behind_an_image_or_in_its_padding() {
    let (folder, mut device) = with_release("mfg");
    for name in ["bootloader", "vbmeta", "dtbo"] {
        let (image, partition) = (folder.read(&format!("own/{name}.img")), format!("{name}_a"));
        let vbmetas = (0..image.len()).filter(|&at| image[at..].starts_with(b"AVB0\0\0\0\x01"));
        // A signature has 32 bytes of padding behind it.
        let mut bad: Vec<_> = vbmetas.map(|at| flipped(&image, at + 560)).collect();
        if name == "dtbo" {
            // Behind the data, behind the vbmeta, and in each field of the footer that may vary.
            let end = image.len();
            bad.extend(
                [4095, end - 100, end - 53, end - 45, end - 1].map(|at| flipped(&image, at)),
            );
        } else {
            bad.push([&image[..], b"evil"].concat());
        }
        bad.iter().for_each(|it| refuses(&mut device, &partition, it, "no signature covers"));
        assert_eq!(flash_to(&mut device, &partition, &image), "OKAY");
    }

    flash_vbmeta(&mut device, |it| it.hash("dtbo", b"", b"covered"));
    refuses(&mut device, "dtbo_a", b"covered, and evil", "no signature covers");
    // avbtool gives a footer to an image that the top vbmeta covers, too. That is left out.
    assert_eq!(flash_to(&mut device, "dtbo_a", b"covered\0\0"), "OKAY");
    let before = device.with(|drive, _| drive.read_vec("dtbo_a", 0, 16 << 10)).unwrap();
    let image = fixture::signed("dtbo", b"covered", "stranger", |it| it.command_line("evil"));
    assert_eq!(flash_to(&mut device, "dtbo_a", &image), "OKAY");
    assert!(device.with(|drive, _| drive.read_vec("dtbo_a", 0, 16 << 10)).unwrap() == before);
}

#[test]
fn an_image_in_pieces_follows_its_hash_tree() {
    let bench = Bench::new("mfg --download-buffer 1");
    let data = [noise(1, 1 << 20), vec![0; 1 << 20], vec![7; 1 << 16], noise(2, 1 << 20)];
    bench.folder.write("images/system.img", &data.concat());
    bench.folder.run(&format!("sign {RELEASE} --state mfg -o own"));
    bench.allowed("flash vbmeta own/vbmeta.img");
    bench.refused("flash system own/system.img", "flash system.tree first");
    bench.allowed("flash system own/system.tree");

    let image = bench.folder.read("own/system.img");
    bench.folder.write("bad", &flipped(&image, 100));
    bench.refused("flash system bad", "not the image that the vbmeta");
    assert!(bench.allowed("flash system own/system.img").contains("Sending sparse 'system_a' 3/3"));
    assert!(read(&bench.folder, "system_a", image.len()) == image);
}

#[test]
fn a_fill_keeps_its_pattern_across_the_blocks_of_a_tree() {
    const PATTERN: [u8; 4] = [0x81, 0x92, 0xa3, 0xf4];
    let (folder, mut device) = with_release("mfg");
    folder.write("images/system.img", &PATTERN.repeat(3 << 10));
    folder.run(&format!("sign {RELEASE} --state mfg -o filled"));
    let image = folder.read("filled/system.img");
    assert_eq!(flash_to(&mut device, "vbmeta_a", &folder.read("filled/vbmeta.img")), "OKAY");
    for good in [&image, &piece(image.len(), FILL, 4088, 16, &PATTERN)] {
        assert_eq!(flash_to(&mut device, "system_a", good), "OKAY");
    }
}

#[test]
fn nothing_hides_between_a_vbmeta_s_hash_and_its_signature() {
    let (_, mut device) = with_release("mfg");
    let mut vbmeta = Builder::new(HashAlgorithm::Sha256).sign(key("mfg")).unwrap();
    // The signature moves to the end of its block of 320 bytes.
    vbmeta[55] = 64;
    let mut hasher = avb::Hasher::new(HashAlgorithm::Sha256, &vbmeta[..256]);
    hasher.update(&vbmeta[576..]);
    let digest = hasher.finish();
    let signature = key("mfg").sign(HashAlgorithm::Sha256, &digest).unwrap();
    vbmeta[256..576].copy_from_slice(&[digest, vec![0; 32], signature].concat());
    refuses(&mut device, "vbmeta_a", &flipped(&vbmeta, 300), "no signature covers");
    assert_eq!(flash_to(&mut device, "vbmeta_a", &vbmeta), "OKAY");
}

#[test]
fn a_damaged_vbmeta_covers_nothing_and_an_unreadable_one_is_an_error() {
    let (folder, mut device) = with_release("mfg");
    let image = folder.read("own/dtbo.img");
    // The size of its authentication block.
    device.flip("vbmeta_a", 12);
    assert_eq!(flash_to(&mut device, "dtbo_a", &image), "OKAY");
    break_partitions(&mut device, &["vbmeta_a"], usize::MAX);
    refuses(&mut device, "dtbo_a", &image, "cannot read vbmeta_a");
}
