//! Images of the firmware, and instance disks.

use std::process::Command;

use avb::{Descriptor, Footer, PublicKey, Unverified};
use config_header::{Config, Entry, ReservedBlob, RollbackPolicy, Version};
use pvmfw_core::{Platform, Slot};
use test_support::{dtc, root_overlay, vector};

use crate::folder::{self, PACK, Without};

fn config(image: &[u8]) -> Config<'_> {
    Config::parse(&image[Slot::binary_size(image).unwrap().next_multiple_of(4096) as usize..])
        .unwrap()
}

#[test]
fn pack_is_the_firmware_then_config_data_at_the_next_page() {
    let folder = folder::new();
    let slot = "--avb-key key --platform qemu-virt --min-rollback-index 3 --rkp-rollback-index 4";
    let binary = folder.make(&format!("firmware {slot}"));
    let key = vector("keys/rsa2048.avbpubkey");
    let mut expected = Slot::new(Platform::QemuVirt, &key);
    (expected.min_rollback_index, expected.rkp_rollback_index) = (3, Some(4));
    assert_eq!(
        (Slot::read(&binary), Slot::binary_size(&binary)),
        (Ok(expected), Ok(binary.len() as u32))
    );
    assert_eq!(binary.windows(key.len()).filter(|bytes| *bytes == key).count(), 1);

    let image = folder.make(&format!("pack {slot} --bcc bcc --dtbo dtbo"));
    assert!(image.starts_with(&binary) && image.len().is_multiple_of(4096));
    let config = config(&image);
    assert_eq!((config.version(), config.handover()), (Version::V1_0, &folder.read("bcc")[..]));
    assert_eq!(config.get(Entry::Overlay).unwrap(), folder.read("dtbo"));
    assert_eq!(folder.mode("out"), 0o600);

    let plain = folder.without("out").make(PACK);
    assert_eq!(Slot::read(&plain), Ok(Slot::new(Platform::Crosvm, &key)));
    folder.write("packed", &image);
    let again = format!("{PACK} --firmware packed --allow drops-minimum --allow drops-setting");
    assert!(folder.make(&again) == plain);
}

#[test]
fn pack_picks_the_lowest_version_unless_told() {
    let folder = folder::new();
    folder.write("tree", &dtc("/ { };"));
    for (flags, minor) in [
        ("--vm-dtbo dtbo", 1),
        ("--reference-dt tree", 2),
        ("--reserved-memory a:b:initrd", 3),
        ("--extra-key key", 4),
        ("--config-version 1.4", 4),
    ] {
        assert_eq!(
            config(&folder.without("out").make(&format!("{PACK} {flags}"))).version(),
            Version::new(1, minor)
        );
    }
    folder.fails(
        1,
        &format!("{PACK} --vm-dtbo dtbo --config-version 1.0 -o out"),
        "needs version 1.1",
    );
}

#[test]
fn pack_refuses_what_could_not_boot() {
    let folder = folder::new();
    folder.write("large", &root_overlay(&format!("a = [{}];", "00".repeat(90_000))));
    folder.write("blob", &[1; 65536]);
    let blobs = " --reserved-memory a:b:blob".repeat(32);
    for (flags, message) in [
        ("--avb-key key --bcc kernel", "handover kernel: "),
        ("--avb-key bcc --bcc bcc", "key bcc: it is a DICE handover, not an RSA key"),
        ("--avb-key key --bcc bcc --dtbo large", "more than 81920 bytes"),
        (&format!("--avb-key key --bcc bcc{blobs}"), "there is room for 2097152"),
        ("--avb-key key --bcc bcc --firmware kernel", "not a pvmfw image"),
        ("--avb-key key --bcc bcc --rollback-policy a:1:0", "an --extra-key that is not given"),
        ("--avb-key key --bcc bcc --rollback-policy a:1 --rollback-policy a:2", "two policies"),
    ] {
        folder.fails(1, &format!("pack {flags} -o out"), message);
    }
}

#[test]
fn pack_writes_the_records_of_entries_4_to_6() {
    let folder = folder::new();
    folder.write("a:file", b"xyz");
    let reserved = "--reserved-memory vm:x,a:no-map:initrd --reserved-memory vm2:x,b:a:file";
    let image = folder.make(&format!(
        "{PACK} {reserved} --extra-key key --rollback-policy a:0x10:0 --rollback-policy b:forbidden \
         --allow blob-exposed"
    ));
    let blob = |entry| config(&image).get(entry).unwrap();
    let blobs = [
        ReservedBlob::new("vm", "x,a", b"an initrd", true),
        ReservedBlob::new("vm2", "x,b", b"xyz", false),
    ];
    assert_eq!(ReservedBlob::read_all(blob(Entry::ReservedMemory)).unwrap(), blobs);
    assert_eq!(
        config_header::read_keys(blob(Entry::Keys)).unwrap(),
        [vector("keys/rsa2048.avbpubkey")]
    );
    let policies =
        [RollbackPolicy::new("a", Some(16), Some(0)), RollbackPolicy::new("b", None, None)];
    assert_eq!(RollbackPolicy::read_all(blob(Entry::RollbackPolicies)).unwrap(), policies);
}

#[test]
fn pack_takes_android_s_positional_form() {
    let folder = folder::new();
    folder.run("firmware --avb-key key --min-rollback-index 3 -o bin");
    folder.write("reference", &dtc("/ { };"));
    folder.write("vm", &root_overlay("vm;"));
    let mut flags = format!("{PACK} --min-rollback-index 3");
    let mut files = "bin bcc".to_owned();
    for (flag, file) in
        [("", ""), (" --reference-dt", " reference"), (" --vm-dtbo", " vm"), (" --dtbo", " dtbo")]
    {
        (flags, files) = (format!("{flags}{flag}{file}"), format!("{files}{file}"));
        let expected = folder.make(&flags);
        for form in ["pack ", ""] {
            folder.run(&format!("{form}android {files}"));
            assert_eq!(folder.read("android"), expected, "{form}{files}");
        }
    }
    let flags = "--allow drops-setting --json";
    folder.shell(&format!(
        "pvmfw-tool android bin bcc --allow published-key {flags} | grep drops-setting"
    ));
    folder.fails(2, "sing bin --key key", "unrecognized subcommand");
    assert!(folder.without("android").run("pack android kernel bcc").contains("not ours"));
    assert_eq!(
        Config::parse(&folder.read("android")[8192..]).unwrap().handover(),
        folder.read("bcc")
    );
}

#[test]
fn unpack_bootimg_reads_the_partition_image_and_its_footer_covers_it() {
    let folder = folder::new();
    let binary = folder.make("firmware --avb-key key");
    let plain = folder.make("firmware --avb-key key --partition-image");
    let signed = folder.make("firmware --avb-key key --partition-image --key key --rollback-index 5 --partition-size 0x100000");
    let mut unpack = Command::new("unpack_bootimg");
    let report = test_support::output(unpack.current_dir(&folder.0).args([
        "--boot_img",
        "out",
        "--out",
        "parts",
    ]));
    assert!(String::from_utf8(report).unwrap().contains("boot image header version: 3"));
    assert_eq!(folder.read("parts/kernel"), binary);

    assert!(signed.starts_with(&plain) && signed.len() == 1 << 20);
    let vbmeta = Unverified::parse(Footer::parse(&signed).unwrap().vbmeta()).unwrap();
    let vbmeta =
        vbmeta.verify(PublicKey::parse(&vector("keys/rsa2048.avbpubkey")).unwrap()).unwrap();
    let Some(Ok(Descriptor::Hash(hash))) = vbmeta.descriptors().next() else { panic!() };
    assert_eq!(
        (hash.partition, hash.image_size, vbmeta.rollback_index()),
        (&b"pvmfw"[..], plain.len() as u64, 5)
    );
    assert!(hash.matches(&signed));
    folder.fails(
        1,
        "firmware --avb-key key --partition-image --partition-size 4096 -o x",
        "at least",
    );
    folder.run("pack x out bcc");
    assert!(folder.read("x") == folder.make(PACK));
}

#[test]
fn instance_new_makes_a_disk_and_never_overwrites_one() {
    let folder = folder::new();
    assert!(instance_disk::Partition::find(&mut folder.make("instance new")).unwrap().is_some());
    folder.fails(1, "instance new -o out", "never overwritten");
}
