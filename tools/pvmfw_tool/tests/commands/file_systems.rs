//! `sign --rootfs` holds an image against the size and the state that its file system records.

use test_support::LoopDevice;

use crate::folder::{self, Folder, IN_PLACE, TO_A_COPY};
use crate::root::assert_as_veritysetup_has_it;

/// A size for the file `root`, and a command that fills it. With size 0 the command chooses.
const MAKERS: [(&str, &str); 7] = [
    ("64M", "mke2fs -q -F -t ext2 -b 1024 -E nodiscard root"),
    ("64M", "mke2fs -q -F -t ext4 -b 4096 -O 64bit -E nodiscard root"),
    ("9M", "sgdisk --new 1 root"),
    ("300M", "mkfs.xfs -q -f -K root"),
    ("128M", "mkfs.btrfs -q -f -K root"),
    ("0", "mkfs.erofs root files"),
    ("0", "mksquashfs files root -noappend -nopad"),
];

fn with_files() -> Folder {
    let folder = folder::with_own_key();
    folder.shell("mkdir files && head -c 200K /dev/urandom >files/precious");
    folder
}

fn allowing_partitions(folder: Folder, make: &str) -> Folder {
    if make.starts_with("sgdisk") { folder.allowing("wrong-input") } else { folder }
}

fn size(folder: &Folder) -> u64 {
    folder.0.path().join("root").metadata().unwrap().len()
}

#[test]
fn a_root_that_was_grown_over_its_tree_keeps_its_files_and_mounts() {
    let folder = with_files().with_root();
    folder.shell("mke2fs -q -t ext4 -b 4096 -O ^has_journal root 64M");
    folder.run(IN_PLACE);
    // With all else filled, the file has to go where the tree was.
    folder.shell(
        "resize2fs root
        free=$(dumpe2fs -h root | awk '/^Free blocks/ { print $3 }')
        printf '%s\\n' 'write /dev/null filler' \"fallocate filler 0 $((free - 100))\" \\
            'write files/precious precious' | debugfs -w -f - root",
    );
    let grown = size(&folder);
    let copied = folder.json(TO_A_COPY);
    let facts = folder.json(IN_PLACE);
    assert_eq!(facts["rootfs"]["hash_offset"], grown);
    assert_eq!(facts["rootfs"]["root_hash"], copied["rootfs"]["root_hash"]);
    assert_as_veritysetup_has_it(&folder, "root", &facts["rootfs"]);

    // The guest sees the data alone.
    let device = LoopDevice::attach(&folder, &format!("--read-only --sizelimit {grown} root"));
    device.mount("ro");
    folder.shell(&format!("cmp files/precious mounted/precious && e2fsck -fn {}", device.path));
}

#[test]
fn a_root_that_was_shrunk_keeps_its_files() {
    let folder = with_files();
    folder.shell("mke2fs -q -t ext4 -b 4096 -d files root 32M");
    folder.run(IN_PLACE);
    folder.shell("resize2fs root 16M");
    assert_as_veritysetup_has_it(&folder, "root", &folder.json(IN_PLACE)["rootfs"]);
    folder.shell("e2fsck -fn root && debugfs -R 'cat precious' root | cmp - files/precious");
}

#[test]
fn a_new_file_system_on_an_old_signed_disk_is_covered_whole() {
    for (old_size, make) in MAKERS.into_iter().filter(|(size, _)| *size != "0") {
        let folder = allowing_partitions(folder::new(), make);
        folder.shell(&format!("truncate -s {old_size} root"));
        folder.run(IN_PLACE);
        let whole = size(&folder);
        folder.shell(make);
        assert_eq!(folder.json(IN_PLACE)["rootfs"]["hash_offset"], whole, "{make}");
    }
}

#[test]
fn data_of_an_unknown_kind_that_was_written_over_the_tree_is_kept() {
    let folder = folder::new();
    folder.shell("truncate -s 9M root");
    folder.run(IN_PLACE);
    folder.shell("printf changed | dd of=root conv=notrunc");
    assert_eq!(folder.json(IN_PLACE)["rootfs"]["hash_offset"], 9 << 20);

    let whole = size(&folder);
    folder.shell(&format!("printf precious | dd of=root bs=1 seek={} conv=notrunc", whole - 8));
    let before = folder.read("root");
    assert_eq!(folder.json(IN_PLACE)["rootfs"]["hash_offset"], whole);
    assert!(folder.read("root").starts_with(&before));
}

#[test]
fn a_whole_image_is_signed_as_it_is_and_one_that_lacks_a_byte_is_refused() {
    for (made_size, make) in MAKERS {
        let folder = allowing_partitions(with_files(), make);
        folder.shell(&format!("truncate -s {made_size} root && {make}"));
        let whole = size(&folder);
        let facts = folder.json(IN_PLACE);
        assert_eq!(facts["rootfs"]["hash_offset"], whole.next_multiple_of(4096), "{make}");
        // That of the initrd is there for any disk.
        let is_usual = facts["warning_codes"] == serde_json::json!(["root-fails-open"]);
        assert!(is_usual || make.starts_with("sgdisk"), "{facts}");
        assert_eq!(folder.json(IN_PLACE), facts);

        folder.shell(&format!("truncate -s {} root", whole - 1));
        folder.fails(1, IN_PLACE, "it is cut short");
        folder.fails(1, TO_A_COPY, &format!("is made for {whole};"));
    }
}

#[test]
fn an_ext4_that_is_unclean_or_short_of_its_64_bit_size_is_refused() {
    let folder = folder::new();
    for (change, message) in [
        ("ssv state 0", "was not unmounted"),
        ("ssv state 3", "marked as having errors"),
        ("ssv blocks_count 0x100000001", "is made for 17592186048512;"),
    ] {
        folder.shell(&format!(
            "mke2fs -q -F -t ext4 -b 4096 -O 64bit,^has_journal root 9M
            debugfs -w -R '{change}' root"
        ));
        folder.fails(1, IN_PLACE, message);
    }
}
