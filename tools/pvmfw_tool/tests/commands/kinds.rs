//! Every kind of file, given to every flag. It is read, or the message says what it is, what the flag
//! wants and how to get that.

use serde_json::Value;
use test_support::{dtc, vector};

use crate::folder::{Folder, SIGN, Without};
use crate::hazards::packed;

/// Makes a file of each kind, with the program that users make it with.
const MAKE: &str = r#"
    mkdir files && echo text >files/file && cp kernel files && : >empty
    seq -f pvmfw%g 1000 >text && echo '<!DOCTYPE html><title>404</title>' >html
    printf 'version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12345\n' >lfs
    cp -r files pvmfw && tar -cf tar pvmfw && gzip -c tar >tgz && bzip2 -c kernel >bzip2 && zip -qr zip.zip files && mv zip.zip zip
    find files | cpio -o -H newc >cpio 2>/dev/null
    mke2fs -q -t ext4 -d files ext4 2M && mksquashfs files squashfs -quiet && mkfs.erofs erofs files
    truncate -s 2M gpt && sgdisk -n 1 gpt
    for format in qcow2 vmdk vdi vpc vhdx qed parallels; do qemu-img convert -O $format ext4 $format; done
    qemu-img convert -O vpc -o subformat=fixed ext4 fixed-vhd
    qemu-img convert -O vmdk -o subformat=monolithicFlat ext4 flat-vmdk
    printf '\072\377\046\355\1\0\0\0' >sparse && printf 'composite_disk\035\10\2' >composite
    mkbootimg --header_version 3 --kernel kernel -o boot
    mkbootimg --header_version 3 --vendor_ramdisk cpio --dtb tree --vendor_boot vendor-boot
    cp /bin/sh elf && ln -s /usr/share/qemu-efi-aarch64/QEMU_EFI.fd flash
    pvmfw-tool firmware --avb-key key -o firmware
    pvmfw-tool firmware --avb-key key --partition-image --key key -o partition
    pvmfw-tool bcc export bcc -o chain && pvmfw-tool bcc export bcc --root -o root-key
    { printf '\204\1\240'; cat chain; printf '\204\100\240\100\100'; } >request
    tail -c 8192 guest | head -c 4096 >vbmeta"#;

/// Each file, and what a message must call it.
const KINDS: [(&str, &str); 42] = [
    ("empty", "empty"),
    ("text", "text"),
    ("html", "a web page"),
    ("lfs", "a Git LFS pointer"),
    ("tar", "a tar archive"),
    ("tgz", "compressed with gzip|a tar archive"),
    ("bzip2", "compressed with bzip2"),
    ("zip", "a zip archive"),
    ("cpio", "an initrd"),
    ("ext4", "a raw ext2, ext3 or ext4 file system"),
    ("squashfs", "a raw squashfs"),
    ("erofs", "a raw EROFS file system"),
    ("gpt", "a disk with partitions"),
    ("qcow2", "a qcow2 disk"),
    ("vmdk", "a VMDK disk"),
    ("flat-vmdk", "a VMDK disk"),
    ("vdi", "a VDI disk"),
    ("vpc", "a VHD disk"),
    ("fixed-vhd", "a VHD disk"),
    ("vhdx", "a VHDX disk"),
    ("qed", "a QED disk"),
    ("parallels", "a Parallels disk"),
    ("sparse", "sparse, in Android's format"),
    ("composite", "crosvm's list"),
    ("boot", "an Android boot image|an unsigned arm64 kernel|a boot image without a device tree"),
    ("vendor-boot", "an Android vendor boot image"),
    ("partition", "an Android boot image|pvmfw's own firmware|a boot image without a device tree"),
    ("table", "a dtbo table"),
    ("vbmeta", "a vbmeta"),
    ("update", "an update package"),
    ("elf", "an ELF file"),
    ("flash", "UEFI firmware for flash"),
    ("kernel", "an unsigned arm64 kernel"),
    ("guest", "a signed guest"),
    ("firmware", "pvmfw's own firmware"),
    ("image", "pvmfw's own firmware"),
    ("tree", "a device tree"),
    ("key", "a key or a certificate"),
    ("bcc", "a DICE handover"),
    ("chain", "a DICE chain"),
    ("root-key", "a DICE root key"),
    ("request", "a certificate request"),
];

fn samples() -> Folder {
    let folder = packed();
    folder.run(&format!("{SIGN} -o guest"));
    folder.write("tree", &dtc("/ { a; };"));
    folder.write("table", &file_formats::android::dtbo(&folder.read("tree")).unwrap());
    folder.write("update", &vector("frozen/update-1.bin"));
    folder.shell(MAKE);
    folder
}

/// Gives each kind to the `F` in `call`. Those in `takes` are of a kind that the flag wants. Every
/// other one must be named, in the error, the fix or a warning. Returns those that did not fail.
#[track_caller]
fn try_all(folder: &Folder, call: &str, wanted: &str, takes: &str) -> String {
    let mut passed = Vec::new();
    for (file, names) in KINDS {
        let facts = folder.without("out").json(&call.replace('F', file));
        let warnings = facts["warnings"].as_array().unwrap().iter();
        let mut messages = warnings.chain([&facts["fix"], &facts["error"]]).flat_map(Value::as_str);
        if takes.split(' ').any(|it| it == file) {
            assert!(!messages.any(|it| it.contains(&format!(", not {wanted}"))), "{file}: {facts}");
        } else {
            let has_name =
                |text: &str| names.split('|').any(|it| text.contains(&format!("it is {it}")));
            let is_whole = |text: &str| {
                text.contains(&format!(", not {wanted}; ")) || text.contains("without a")
            };
            assert!(messages.any(|it| has_name(it) && is_whole(it)), "{call}: {file}: {facts}");
        }
        passed.extend(facts["error"].is_null().then_some(file));
    }
    passed.join(" ")
}

#[test]
fn each_kind_goes_to_each_flag_of_sign() {
    let folder = samples();
    let kernels = "boot kernel guest";
    let call = "sign --key key --kernel F -o out";
    assert_eq!(try_all(&folder, call, "an arm64 kernel", kernels), kernels);
    assert_eq!(
        try_all(
            &folder,
            "sign --key F --kernel kernel -o out",
            "an RSA key or an ML-DSA key",
            "key"
        ),
        "key"
    );

    let call = format!("{SIGN} --rootfs F --out-rootfs disk -o out");
    let roots = "ext4 squashfs erofs gpt";
    let passed = try_all(&folder, &call, "a raw disk image", &format!("empty {roots}"));
    assert_eq!(passed, "text ext4 squashfs erofs");
    assert_eq!(folder.json(&call.replace('F', "gpt"))["code"], "wrong-input");

    let initrds = "empty text bzip2 cpio ext4 squashfs erofs fixed-vhd";
    let call = format!("{SIGN} --initrd F -o out");
    assert_eq!(try_all(&folder, &call, "an initrd", initrds), initrds.replace("empty ", ""));
    // A guest that is not Linux may take any bytes as its initrd.
    let passed = try_all(&folder, &format!("{call} --allow wrong-input"), "an initrd", initrds);
    assert_eq!(passed.split(' ').count(), KINDS.len() - 1);
}

#[test]
fn each_kind_goes_to_each_flag_of_pack() {
    let folder = samples();
    let keys = "partition guest firmware image key";
    for flags in ["--avb-key F", "--avb-key key --extra-key F"] {
        let call = format!("pack {flags} --bcc bcc -o out");
        assert_eq!(try_all(&folder, &call, "an RSA key or an ML-DSA key", keys), keys);
    }
    let call = "pack --avb-key key --bcc F -o out";
    assert_eq!(try_all(&folder, call, "a DICE handover", "bcc"), "bcc");
    let (call, firmwares) =
        ("pack --firmware F --bcc bcc -o out", "partition kernel firmware image");
    assert_eq!(try_all(&folder, call, "a pvmfw image", "partition firmware image"), firmwares);
    let trees = "vendor-boot table tree";
    for call in ["pack --avb-key key --bcc bcc --reference-dt F -o out", "overlay F dtbo -o out"] {
        assert_eq!(try_all(&folder, call, "a device tree", trees), trees);
    }
}

#[test]
fn each_kind_goes_to_each_flag_of_check() {
    let folder = samples();
    let call = "check --image F --kernel guest";
    assert_eq!(try_all(&folder, call, "a pvmfw image", "firmware image"), "image");
    // The firmware's own words are right for an unsigned kernel and for a signed partition.
    let call = "check --image image --kernel F";
    assert_eq!(try_all(&folder, call, "a signed guest", "partition kernel guest"), "guest");
    let call = "check --image image --kernel guest --kernel-config F";
    assert_eq!(try_all(&folder, call, "a kernel configuration", "empty text"), "");

    let disks = "empty text tar zip cpio ext4 squashfs erofs gpt";
    let call = "check --image image --kernel guest --disk F";
    assert_eq!(try_all(&folder, call, "a raw disk image", disks), disks);
    let passed =
        try_all(&folder, &format!("{call} --allow wrong-input"), "a raw disk image", disks);
    let refused =
        KINDS.map(|it| it.0).into_iter().filter(|it| !passed.split(' ').any(|other| other == *it));
    let containers = "qcow2 vmdk flat-vmdk vdi vpc fixed-vhd vhdx qed parallels sparse composite";
    assert_eq!(refused.filter(|it| *it != "empty").collect::<Vec<_>>().join(" "), containers);
    let message =
        "disk qcow2: it is a qcow2 disk, not a raw disk image; use `qemu-img convert -O raw`";
    folder.run("pack --avb-key key --bcc bcc --platform qemu-virt -o qemu");
    folder.fails(1, "run --image qemu --kernel guest --disk qcow2", message);
    folder.fails(1, &format!("{SIGN} --rootfs qcow2 --out-rootfs disk -o out"), message);
}

#[test]
fn each_kind_goes_to_each_flag_of_the_other_commands() {
    let folder = samples();
    let chains = "bcc chain request";
    assert_eq!(try_all(&folder, "bcc verify F", "a DICE handover or chain", chains), chains);
    let (call, anchors) = ("bcc verify bcc --root F", "bcc chain root-key request");
    assert_eq!(try_all(&folder, call, "a DICE root key or chain", anchors), "root-key");
    let call = "bcc verify bcc --challenge text --signature F";
    assert_eq!(try_all(&folder, call, "a guest's signature", ""), "");
    let call = "measure --kernel F";
    assert_eq!(try_all(&folder, call, "a signed guest", "partition kernel guest"), "guest");
    assert_eq!(try_all(&folder, "initramfs --modules F -o out", "a folder of modules", ""), "");

    for (file, kind) in [
        ("boot", "boot image"),
        ("vendor-boot", "vendor boot image"),
        ("partition", "partition image"),
        ("table", "dtbo table"),
        ("request", "certificate request"),
        ("update", "update package"),
        ("erofs", "raw EROFS file system"),
        ("gpt", "disk with partitions"),
        ("qcow2", "qcow2 disk"),
        ("tar", "tar archive"),
        ("flash", "UEFI firmware for flash"),
    ] {
        assert_eq!(folder.json(&format!("inspect {file}"))["kind"], kind);
    }
    assert_eq!(folder.json("inspect tgz")["content"], "tar archive");
}

/// The first bytes of a guest without a header, or of an encrypted disk, can be anything.
#[test]
fn random_bytes_are_of_no_kind() {
    use files::content::{Content, Family};
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(18), vec![0; 8192]);
    rng.fill(&mut bytes);
    for start in 0..=u16::MAX {
        bytes[..2].copy_from_slice(&start.to_be_bytes());
        rng.fill(&mut bytes[2..8]);
        let content = Content::of(&bytes[..if start % 64 == 0 { 8192 } else { 256 }]);
        assert_eq!(content.family, Family::Unknown, "{:x?} is {}", &bytes[..8], content.name);
    }
}
