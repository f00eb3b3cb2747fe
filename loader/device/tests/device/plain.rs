//! A plain image that the loader could not boot is refused before it is signed.

use file_formats::android;
use test_support::{Folder, vector};

use crate::fixture::{self, RELEASE, kernel};

/// Demands that `sign` refuses `bytes` as the image `name`.
#[track_caller]
fn assert_refused(folder: &Folder, name: &str, bytes: &[u8], message: &str) {
    folder.shell("rm -rf good && cp -r images good");
    folder.write(&format!("images/{name}"), bytes);
    folder.fails(1, &format!("sign {RELEASE} -o signed"), message);
    folder.shell("rm -r images && mv good images");
}

#[test]
fn a_pvmfw_partition_must_hold_a_firmware_that_finds_its_config_data() {
    let (folder, packed) = (fixture::release(), vector("frozen/image-1.0.img"));
    let binary = &packed[..pvmfw_core::Slot::binary_size(&packed).unwrap() as usize];
    let partition = |binary: &[u8]| android::boot(binary, &[], "").unwrap();
    for (bytes, message) in [
        (android::boot(&[], binary, "").unwrap(), "it has no kernel, which is where pvmfw.bin"),
        (binary.into(), "not a boot image; `pvmfw-tool firmware --partition-image`"),
        (partition(&kernel(b"")), "it is an unsigned arm64 kernel, not a pvmfw image"),
        (partition(&packed), "its firmware is packed"),
        (partition(&binary[..9000]), "its firmware is cut short"),
        (partition(&fixture::noise(1, 2 << 20)), "no room for config data"),
    ] {
        assert_refused(&folder, "pvmfw.img", &bytes, message);
    }
    folder.write("images/pvmfw.img", &partition(binary));
    let warnings = folder.json(&format!("sign {RELEASE} -o signed"))["warnings"].to_string();
    assert!(warnings.contains("is a published test key"), "{warnings}");
}

#[test]
fn each_other_input_is_named_if_it_is_of_the_wrong_kind() {
    let folder = fixture::device("");
    let boot = |kernel: &[u8]| android::boot(kernel, b"ramdisk", "").unwrap();
    let xz = test_support::filter(&["xz", "-c"], &kernel(b""));
    for (name, bytes, message) in [
        ("boot.img", kernel(b""), "arm64 kernel, not a boot image; `mkbootimg`"),
        ("boot.img", boot(b""), "it has no kernel"),
        ("boot.img", boot(&xz), "its kernel: it is not an arm64 Image: bare, or in gzip"),
        ("recovery.img", boot(b"some text"), "its kernel: it is text, not an arm64 kernel"),
        ("recovery.img", boot(&kernel(b"")[..64]), "its kernel: it is cut short"),
        ("dtbo.img", test_support::root_overlay("a;"), "a device tree, not a dtbo table"),
        ("dtbo.img", android::dtbo(b"no tree").unwrap(), "overlay 0"),
        ("system.img", b"\x3a\xff\x26\xed\x01\0".into(), "use `simg2img`"),
        ("vendor.img", boot(&kernel(b"")), "an Android boot image, not a raw disk image"),
        ("bl2.efi", folder.read("keys/bl2.pem"), "not an arm64 EFI program"),
    ] {
        assert_refused(&folder, name, &bytes, message);
    }
    folder.fails(1, "boot d --uefi images/boot.img", "not UEFI firmware for flash");
    folder.shell("zip -q update.zip images/dtbo.img");
    let facts = folder.json("ota apply d update.zip");
    assert!(
        facts["code"].is_string() && facts["error"].to_string().contains("payload.bin"),
        "{facts}"
    );
}

#[test]
fn a_dump_of_a_signed_partition_signs_as_its_plain_image_does() {
    let folder = fixture::release();
    assert_eq!(folder.json(&format!("sign {RELEASE} -o first"))["warnings"].to_string(), "[]");
    folder.shell("cp first/boot.img images && truncate -s 1M images/boot.img");
    folder.run(&format!("sign {RELEASE} -o second"));
    assert!(folder.read("first/boot.img") == folder.read("second/boot.img"));
}
