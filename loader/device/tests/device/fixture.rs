//! A small release, and a device that has it.

use std::fs::File;
use std::sync::LazyLock;

use avb::HashAlgorithm;
use avb::sign::{Builder, SigningKey, append_footer};
use file_formats::android;
use loader_core::disk::{Drive, FileDisk, Source};
use test_support::{Folder, root_overlay};

pub const RELEASE: &str = "--keys keys --images images";
/// Every partition that a slot's boot verifies before Linux runs.
pub const VERIFIED: [&str; 6] = ["bootloader", "vbmeta", "boot", "vendor_boot", "dtbo", "pvmfw"];
const KEY_NAMES: [&str; 7] = ["root", "bl2", "avb", "mfg", "rma", "ota", "stranger"];
static KEYS: LazyLock<[SigningKey; 7]> =
    LazyLock::new(|| KEY_NAMES.map(|_| SigningKey::generate(2048).unwrap()));

pub fn key(name: &str) -> &'static SigningKey {
    &KEYS[KEY_NAMES.iter().position(|it| *it == name).unwrap()]
}

/// An arm64 Image that powers off by PSCI, and then has `tail`.
pub fn kernel(tail: &[u8]) -> Vec<u8> {
    let header = [0x1400_0010, 0, 0, 0, 0x10_0000, 0, 0xa, 0, 0, 0, 0, 0, 0, 0, 0x644d_5241, 0];
    let code = [0x52b0_8000, 0x7280_0100, 0xd400_0003];
    header.into_iter().chain(code).flat_map(u32::to_le_bytes).chain(tail.iter().copied()).collect()
}

/// A kernel that resets instead, as after a panic.
pub fn crashing_kernel() -> Vec<u8> {
    let mut kernel = kernel(b"");
    kernel[68] |= 0x20;
    kernel
}

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A folder with `keys` and `images`.
pub fn release() -> Folder {
    let folder = Folder::of(env!("CARGO_BIN_EXE_pvmfw-device"));
    folder.shell("mkdir keys images");
    for name in KEY_NAMES {
        folder.write(&format!("keys/{name}.pem"), key(name).to_pem().unwrap().as_bytes());
    }
    for (name, bytes) in [
        ("boot", android::boot(&kernel(b"system"), b"generic", "from=boot").unwrap()),
        ("vendor_boot", android::vendor_boot(b"vendor", "from=vendor").unwrap()),
        ("dtbo", android::dtbo(&root_overlay("from-dtbo;")).unwrap()),
        ("pvmfw", android::boot(&noise(0, 5000), b"", "").unwrap()),
        ("recovery", android::boot(&kernel(b"recovery"), b"rescue", "").unwrap()),
        ("system", noise(1, 3 << 12)),
        ("vendor", noise(2, 2 << 12)),
        ("product", noise(3, 2 << 12)),
    ] {
        folder.write(&format!("images/{name}.img"), &bytes);
    }
    folder
}

/// The folder of [`release`], with the device `d` in it.
pub fn device(flags: &str) -> Folder {
    let folder = release();
    folder.run(format!("create d {RELEASE} {flags}").trim_end());
    folder
}

/// `image` with a footer that `signer` has signed. `more` may add to the vbmeta first.
pub fn signed(
    name: &str,
    image: &[u8],
    signer: &str,
    more: impl FnOnce(&mut Builder) -> &mut Builder,
) -> Vec<u8> {
    let vbmeta =
        more(Builder::new(HashAlgorithm::Sha256).hash(name, b"salt", image)).sign(key(signer));
    let mut image = image.to_vec();
    append_footer(&mut image, &vbmeta.unwrap());
    image
}

/// A top-level vbmeta as `sign` makes it, but without hash trees.
pub fn vbmeta(signer: &str, more: impl FnOnce(&mut Builder) -> &mut Builder) -> Vec<u8> {
    let mut builder = Builder::new(HashAlgorithm::Sha256);
    for (name, location) in [("boot", 5), ("vendor_boot", 4), ("dtbo", 6), ("pvmfw", 7)] {
        builder.chain(name, location, key("avb").public_key());
    }
    more(builder.rollback_location(2)).sign(key(signer)).unwrap()
}

pub fn on_disk<T>(folder: &Folder, work: impl FnOnce(&mut Drive<'_>) -> T) -> T {
    let file = File::options().read(true).write(true).open(folder.0.path().join("d/disk.img"));
    work(&mut Drive::open(&mut FileDisk::new(file.unwrap(), 512).unwrap()).unwrap())
}

pub fn flip(drive: &mut Drive<'_>, partition: &str, offset: u64) {
    let byte = drive.read_vec(partition, offset, 1).unwrap()[0];
    drive.write(partition, offset, &[byte ^ 1]).unwrap();
}

/// A value that differs after any write to the disk, and after any change in the secure element.
pub fn contents(folder: &Folder) -> (std::time::SystemTime, Vec<u8>) {
    (
        folder.0.path().join("d/disk.img").metadata().unwrap().modified().unwrap(),
        folder.read("d/secure-element"),
    )
}

pub fn read(folder: &Folder, partition: &str, size: usize) -> Vec<u8> {
    on_disk(folder, |drive| drive.read_vec(partition, 0, size)).unwrap()
}

/// Has QEMU fail each read of the sector at `offset` in a partition, until it has reset `resets`
/// times.
pub fn break_sector(folder: &Folder, partition: &str, offset: u64, resets: usize) {
    let start = on_disk(folder, |drive| drive.partition(partition).unwrap().start);
    folder.write("sector", ((start + offset) / 512).to_string().as_bytes());
    folder.write("resets", resets.to_string().as_bytes());
    folder.program("qemu-system-aarch64", include_str!("failing-qemu"));
}
