//! The smallest device that boots, signed throughout by the key of [`signing`].

use std::sync::LazyLock;

use avb::HashTree;
use avb::sign::{Builder, append_footer};
use dtbo_apply::Tree;
use file_formats::android;
use loader_core::bl2::HASH_TREES;
use loader_core::board::Lifecycle;
use loader_core::disk::Drive;
use loader_core::early::{NEXT_KEY, key_property};
use loader_core::misc::{BootSlot, BootSlots};

use super::hardware::{self, Journal, Model};
use crate::input::{padded, put, sha256, words};
use crate::packing;
use crate::signing::{builder, key, sign};

/// Each image under a hash tree has two blocks of 64 bytes, both of them ones, and then this block.
pub fn tree_top() -> Vec<u8> {
    sha256(&[1; 64]).repeat(2)
}

/// Each image, under its partition's name without a slot.
static IMAGES: LazyLock<Vec<(&str, Vec<u8>)>> = LazyLock::new(|| {
    let boot: Vec<u8> = boot(&packing::legacy_lz4(&packing::kernel()));
    let dtbo: Vec<u8> = android::dtbo(&overlay()).unwrap();
    let (vendor_boot, ota_key) = (vendor_boot(), key().as_bytes());

    let mut top: Builder = builder();
    top.rollback_location(2).rollback_index(1).property(loader_update::KEY_PROPERTY, ota_key);
    top.property("com.android.build.boot.os_version", b"16");
    top.property(loader_core::bl2::REFERENCE_PROPERTY, &overlay());
    top.command_line("root=PARTUUID=$(ANDROID_SYSTEM_PARTUUID) $(ANDROID_VERITY_MODE)");
    top.hash("boot", b"salt", &boot).hash("vendor_boot", &[], &vendor_boot).hash(
        "dtbo",
        &[],
        &dtbo,
    );
    top.chain("pvmfw", 3, key().as_bytes());
    let root: Vec<u8> = sha256(&tree_top());
    for name in HASH_TREES {
        let mut tree = HashTree::new(name, 128, 128..192, &root);
        (tree.data_block_size, tree.hash_block_size) = (64, 64);
        top.hash_tree(&tree);
    }

    let with_footer = |name: &'static str| {
        let mut image: Vec<u8> = boot.clone();
        append_footer(&mut image, &sign(builder().rollback_location(4).hash(name, &[], &boot)));
        (name, image)
    };
    let mut all = vec![("bootloader", bootloader()), with_footer("pvmfw"), with_footer("recovery")];
    all.extend([("boot", boot), ("vendor_boot", vendor_boot), ("dtbo", dtbo)]);
    all.extend(HASH_TREES.map(|name| (name, [vec![1; 128], tree_top()].concat())));
    all.push(("vbmeta", sign(&top)));
    all
});

/// Slot `a` is installed and successful, and slot `b` is empty.
pub static DISK: LazyLock<Journal> = LazyLock::new(|| {
    let slotted = |name: &str| BootSlot::ALL.map(|slot| format!("{name}{}", slot.suffix()));
    let names: Vec<String> = loader_core::bl2::SLOTTED.into_iter().flat_map(slotted).collect();
    let mut partitions: Vec<(&str, u32)> = names.iter().map(|name| (&**name, 20)).collect();
    partitions.extend([("recovery", 20), ("super", 1088)]);
    partitions.extend(["misc", "metadata", "userdata", "persist"].map(|name| (name, 4)));
    let mut disk = Journal::with(&partitions);
    let mut drive = Drive::open(&mut disk).unwrap();
    for (name, image) in &*IMAGES {
        assert!(install(&mut drive, name, image));
    }
    BootSlots::edit(&mut drive, |slots| slots.mark_successful(BootSlot::A)).unwrap();
    disk
});

/// What has been written to a clone of [`DISK`].
pub fn written(disk: &Journal) -> &[(u64, Vec<u8>)] {
    &disk.writes[DISK.writes.len()..]
}

pub fn image(name: &str) -> &'static [u8] {
    &IMAGES.iter().find(|it| it.0 == name).unwrap().1
}

/// The name of an image's partition in slot `a`.
pub fn partition(name: &str) -> String {
    if name == "recovery" { name.into() } else { format!("{name}_a") }
}

/// Returns whether the image fits.
pub fn install(drive: &mut Drive<'_>, name: &str, image: &[u8]) -> bool {
    let name: String = partition(name);
    drive
        .write(&name, 0, image)
        .and_then(|()| drive.place_footer(&name, image.len() as u64))
        .is_ok()
}

pub fn board(lifecycle: Lifecycle, is_unlocked: bool) -> Model {
    static KEY_HASH: LazyLock<[u8; 32]> = LazyLock::new(|| key().fingerprint());
    hardware::board(*KEY_HASH, lifecycle, is_unlocked)
}

fn bootloader() -> Vec<u8> {
    let (mut bl1, mut bl2, hash) = (builder(), builder(), key().fingerprint());
    bl1.property(NEXT_KEY, &hash).hash("bl1", &[], b"first");
    for lifecycle in [Lifecycle::Locked, Lifecycle::Mfg, Lifecycle::Rma] {
        bl2.property(key_property(lifecycle), &hash);
    }
    bl2.rollback_index(2).hash("bl2", &[], b"second");
    [&sign(&bl1), &b"first"[..], &sign(&bl2), b"second"].concat()
}

pub fn tree() -> Vec<u8> {
    let mut tree = Tree::new();
    let root = tree.root_mut().set_u32("#address-cells", 2).set_u32("#size-cells", 2);
    root.ensure_child("cpus");
    let reserved = root.ensure_child("reserved-memory").set_u32("#size-cells", 2);
    reserved.ensure_child("rival").set_str("compatible", "linux,pkvm-guest-firmware-memory");
    tree.to_bytes().unwrap()
}

pub fn overlay() -> Vec<u8> {
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
    fragment.ensure_child("__overlay__").ensure_child("chosen").set_str("hello", "overlay");
    overlay.to_bytes().unwrap()
}

/// Each section but the last is padded to pages of 2 KiB.
fn in_pages(sections: &[&[u8]]) -> Vec<u8> {
    sections.iter().fold(Vec::new(), |image: Vec<u8>, section| {
        [&padded(&image, image.len().next_multiple_of(2048)), *section].concat()
    })
}

/// Version 2, which is half the size of version 3.
fn boot(kernel: &[u8]) -> Vec<u8> {
    let (mut header, tree) = (padded(b"ANDROID!", 1660), tree());
    put(&mut header, 8, &words(&[kernel.len() as u32, 0, 0, 0, 0, 0, 0, 2048, 2]));
    put(&mut header, 64, b"quiet androidboot.hardware=model");
    put(&mut header, 1648, &words(&[tree.len() as u32]));
    in_pages(&[&header, kernel, &tree])
}

/// Version 4, with a table of two ramdisks and a bootconfig.
fn vendor_boot() -> Vec<u8> {
    let (mut header, bootconfig) = (padded(b"VNDRBOOT", 2128), b"androidboot.serial=1\n");
    put(&mut header, 8, &words(&[4, 2048, 0, 0, 8]));
    put(&mut header, 28, b"console=ttyAMA0");
    put(&mut header, 2112, &words(&[216, 2, 108, bootconfig.len() as u32]));
    let table: Vec<u8> = [[4, 0, 1], [4, 4, 2]].map(|entry| padded(&words(&entry), 108)).concat();
    in_pages(&[&header, b"one two ", &table, bootconfig])
}
