//! What Android's build makes, with its tools' defaults: tables of trees, signed images, and update
//! packages. `crosvm_tests` uses this file too.

use avb::sign::{Builder, SigningKey, append_footer};
use avb::{HashAlgorithm, HashTree};
use test_support::{Folder, debian, filter};

/// The images of a slot, without a bootloader.
pub const IMAGES: [&str; 10] = [
    "boot",
    "dtb",
    "dtbo",
    "init_boot",
    "pvmfw",
    "system",
    "vbmeta",
    "vbmeta_system",
    "vendor",
    "vendor_boot",
];

/// A table of trees or overlays, each behind its board's ID and its compression.
pub fn table(entries: &[(u32, u32, Vec<u8>)]) -> Vec<u8> {
    let (mut end, mut words) = (32 + 32 * entries.len() as u32, vec![]);
    for (id, compression, blob) in entries {
        words.extend([blob.len() as u32, end, *id, 0, *compression, 0, 0, 0]);
        end += blob.len() as u32;
    }
    let header = [0xd7b7_ab1e, end, 32, 32, entries.len() as u32, 32, 4096, 1];
    header
        .into_iter()
        .chain(words)
        .flat_map(u32::to_be_bytes)
        .chain(entries.iter().flat_map(|it| it.2.clone()))
        .collect()
}

/// Makes `boot.img`, `init_boot.img` and `vendor_boot.img` of version 4 in the folder `images`, from
/// the files `kernel`, `ramdisk` and `vendor_ramdisk`.
pub fn boot_images(folder: &Folder, images: &str) {
    // Debian 12's mkbootimg ends at version 3.
    let program = debian(&["mkbootimg", "trixie"]).join("usr/bin/mkbootimg");
    folder.write("bootconfig", b"androidboot.vbmeta.avb_version=1.0\n");
    folder.shell(&format!(
        "make() {{ python3 '{}' --header_version 4 \"$@\"; }}
        make --kernel kernel --cmdline 'quiet panic=-1' -o {images}/boot.img
        make --ramdisk ramdisk -o {images}/init_boot.img
        make --vendor_ramdisk vendor_ramdisk --vendor_bootconfig bootconfig \\
            --vendor_boot {images}/vendor_boot.img",
        program.display()
    ));
}

fn key(folder: &Folder, name: &str) -> SigningKey {
    SigningKey::parse(&folder.read(&format!("keys/{name}.pem"))).unwrap()
}

/// Signs the plain `images` into the new folder `out`, as a board's build calls avbtool.
///
/// | vbmeta | key | location | index | covers |
/// |---|---|---|---|---|
/// | `vbmeta` | `signer` | 0 | `index` | `vendor_boot`, `dtb`, `dtbo`, `pvmfw`, `vendor` |
/// | `vbmeta_system` | `ota` | 1 | + 10 | `system` |
/// | `boot` | `signer` | 3 | + 20 | itself |
/// | `init_boot` | `signer` | 31 | + 30 | itself |
/// | `recovery` | `signer` | 0 | 1 | itself |
pub fn sign(folder: &Folder, out: &str, signer: &str, index: u64) {
    folder.shell(&format!("cp -r images {out}"));
    let (own, of_system) = (key(folder, signer), key(folder, "ota"));
    let path = |name: &str| format!("{out}/{name}.img");
    let at = |index| {
        let mut builder = Builder::new(HashAlgorithm::Sha256);
        builder.rollback_index(index);
        builder
    };
    let (mut top, mut system) = (at(index), at(index + 10));
    for (name, index) in [("boot", index + 20), ("init_boot", index + 30), ("recovery", 1)] {
        let mut image = folder.read(&path(name));
        let vbmeta = at(index).hash(name, b"salt", &image).sign(&own).unwrap();
        append_footer(&mut image, &vbmeta);
        folder.write(&path(name), &image);
    }
    for name in ["vendor_boot", "dtb", "dtbo", "pvmfw"] {
        top.hash(name, b"salt", &folder.read(&path(name)));
    }
    for (name, vbmeta) in [("system", &mut system), ("vendor", &mut top)] {
        let (file, size) = (path(name), folder.read(&path(name)).len() as u64);
        folder.shell(&format!(
            "veritysetup format {file} {file} --no-superblock --hash-offset {size} --hash sha1 \
             --salt 73616c74 --root-hash-file root"
        ));
        let (mut image, root) = (folder.read(&file), hex::decode(folder.read("root")).unwrap());
        let mut tree = HashTree::new(name, size, size..image.len() as u64, &root);
        (tree.algorithm, tree.salt) = (b"sha1", b"salt");
        vbmeta.hash_tree(&tree);
        // avbtool leaves a vbmeta here too, which nothing reads.
        append_footer(&mut image, &at(0).hash_tree(&tree).sign(&of_system).unwrap());
        folder.write(&file, &image);
    }
    top.chain("vbmeta_system", 1, of_system.public_key());
    top.chain("boot", 3, own.public_key()).chain("init_boot", 31, own.public_key());
    top.property("pvmfw.ota_key", of_system.public_key());
    for (name, vbmeta, key) in [("vbmeta", top, &own), ("vbmeta_system", system, &of_system)] {
        let mut image = vbmeta.sign(key).unwrap();
        image.resize(image.len().next_multiple_of(4096), 0);
        folder.write(&path(name), &image);
    }
}

fn varint(mut value: usize) -> Vec<u8> {
    let mut bytes = vec![];
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

/// A protobuf field with a number.
pub fn number(field: usize, value: usize) -> Vec<u8> {
    [varint(field << 3), varint(value)].concat()
}

fn bytes(field: usize, content: &[u8]) -> Vec<u8> {
    [&varint(field << 3 | 2), &varint(content.len()), content].concat()
}

/// Writes `payload.bin` and `update.zip`, with these images of the folder `signed`. The first chunk of
/// each is in bzip2. `system` has the further `fields`.
pub fn package(folder: &Folder, signed: &str, names: &[&str], fields: &[u8]) {
    let sha256 = |bytes: &[u8]| filter(&["openssl", "sha256", "-binary"], bytes);
    let (mut manifest, mut blobs) = (number(3, 4096), vec![]);
    for &name in names {
        let mut image = folder.read(&format!("{signed}/{name}.img"));
        image.resize(image.len().next_multiple_of(4096), 0);
        let info = [number(1, image.len()), bytes(2, &sha256(&image))].concat();
        let mut partition = [bytes(1, name.as_bytes()), bytes(7, &info)].concat();
        for (index, chunk) in image.chunks(2 << 20).enumerate() {
            let blob = if index == 0 { filter(&["bzip2", "-c"], chunk) } else { chunk.into() };
            let operation = [
                number(1, usize::from(index == 0)),
                number(2, blobs.len()),
                number(3, blob.len()),
                bytes(6, &[number(1, index * 512), number(2, chunk.len() / 4096)].concat()),
                bytes(8, &sha256(&blob)),
            ];
            partition.extend(bytes(8, &operation.concat()));
            blobs.extend(blob);
        }
        partition.extend(if name == "system" { fields } else { &[] });
        manifest.extend(bytes(13, &partition));
    }
    let key = key(folder, "ota");
    let sign = |signed: &[u8]| {
        bytes(1, &bytes(2, &key.sign(HashAlgorithm::Sha256, &sha256(signed)).unwrap()))
    };
    let size = sign(b"").len();
    manifest.extend([number(4, blobs.len()), number(5, size)].concat());
    let sizes = [2, manifest.len() as u64].map(u64::to_be_bytes);
    let head = [b"CrAU", sizes.as_flattened(), &(size as u32).to_be_bytes(), &manifest].concat();
    let last = sign(&[&head[..], &blobs].concat());
    folder.write("payload.bin", &[&head[..], &sign(&head), &blobs, &last].concat());
    folder.shell(
        "rm -f update.zip && echo ota-type=AB >metadata && zip -q update.zip metadata
        zip -q -0 update.zip payload.bin && echo signed by signapk | zip -q -z update.zip",
    );
}

/// The fields of a partition that has a program to run afterwards, which may be left out.
pub fn optional_postinstall() -> Vec<u8> {
    [number(2, 1), number(9, 1)].concat()
}
