//! `sign --rootfs`, against veritysetup.

use std::iter::repeat_with;

use serde_json::{Value, json};

use crate::folder::{self, Folder, PACK, SIGN};

fn sign(folder: &Folder, flags: &str) -> Value {
    folder.json(&format!("{SIGN} --initrd initrd -o guest {flags}"))["rootfs"].clone()
}

/// Demands that veritysetup verifies `disk`, and that it would write the very same bytes.
#[track_caller]
pub fn assert_as_veritysetup_has_it(folder: &Folder, disk: &str, facts: &Value) {
    let (root, offset, block) = (&facts["root_hash"], &facts["hash_offset"], &facts["block_size"]);
    folder.shell(&format!(
        "veritysetup verify --hash-offset {offset} {disk} {disk} {root}
        uuid=$(veritysetup dump --hash-offset {offset} {disk} | awk '/^UUID/ {{ print $2 }}')
        cp {disk} peer && truncate -s {offset} peer
        veritysetup format --salt - --uuid $uuid --data-block-size {block} --hash-offset {offset} peer peer
        cmp {disk} peer"
    ));
}

#[test]
fn the_disk_is_the_one_that_veritysetup_makes_at_each_edge_of_the_tree() {
    let (folder, mut rng) = (folder::new(), fastrand::Rng::with_seed(6));
    let noise: Vec<_> = repeat_with(|| rng.u8(..)).take(257 * 4096).collect();
    let blocks = [2, 127, 128, 129, 256, 16383, 16384, 16385].map(|blocks| blocks * 4096);
    for size in [1, 4096, 4097, 128 * 4096 + 1].into_iter().chain(blocks) {
        // Noise, then a hole, then a last byte.
        folder.write("data", &noise[..noise.len().min(size - 1)]);
        folder.shell(&format!("truncate -s {} data && printf x >>data", size - 1));
        let facts = sign(&folder, "--rootfs data --out-rootfs disk");
        assert_eq!(facts["hash_offset"], size.next_multiple_of(4096));
        assert_as_veritysetup_has_it(&folder, "disk", &facts);
        folder.shell(&format!("cmp -n {size} data disk"));
        assert_eq!(folder.json("inspect disk")["root_hash"], facts["root_hash"]);

        let guest = folder.read("guest");
        for (input, output) in [("disk", "disk"), ("disk", "again"), ("data", "data")] {
            sign(&folder, &format!("--rootfs {input} --out-rootfs {output}"));
            folder.shell(&format!("cmp {output} peer"));
            assert!(folder.read("guest") == guest, "{size}");
        }
    }
}

#[test]
fn blocks_are_no_larger_than_ext4_s() {
    let folder = folder::new();
    for block in [1024, 2048, 4096] {
        folder.shell(&format!("rm -f data && mke2fs -q -t ext4 -b {block} data 9M"));
        let facts = sign(&folder, "--rootfs data --out-rootfs disk");
        assert_eq!(facts["block_size"], block);
        assert_as_veritysetup_has_it(&folder, "disk", &facts);
        assert_eq!(sign(&folder, "--rootfs disk --out-rootfs disk"), facts);
    }
}

#[test]
fn the_root_hash_is_signed_under_systemd_s_names_and_the_host_cannot_replace_it() {
    let folder = folder::new();
    let facts = sign(
        &folder,
        "--rootfs initrd --out-rootfs disk --root-device /dev/vdb --console full --cmdline ro",
    );
    folder.run(&format!("{PACK} -o image"));
    let check = "check --image image --kernel guest --initrd initrd";
    let line = folder.json(&format!("{check} --append roothash=0"))["command_line"].clone();
    let (root, offset) = (facts["root_hash"].as_str().unwrap(), &facts["hash_offset"]);
    let expected = format!(
        "panic=-1 roothash={root} systemd.verity_root_data=/dev/vdb systemd.verity_root_hash=/dev/vdb \
         systemd.verity_root_options=hash-offset={offset} ro"
    );
    assert_eq!(line, expected);
    let codes = |disks| folder.json(&format!("{check} {disks}"))["refusal_codes"].take();
    assert_eq!(codes("--disk initrd --disk disk"), Value::Null);
    assert_eq!(codes("--disk initrd"), json!(["root-missing"]));
}

#[test]
fn a_large_disk_is_streamed_and_its_holes_stay_holes() {
    let folder = folder::with_own_key();
    let used = folder.shell(&format!(
        "truncate -s 4G data && echo end >>data
        (ulimit -d 65536 && pvmfw-tool {SIGN} -o guest --rootfs data --out-rootfs disk)
        du -m disk | cut -f 1"
    ));
    assert!(String::from_utf8(used).unwrap().trim().parse::<u32>().unwrap() < 40);
}

#[test]
fn what_could_not_be_a_root_is_named_and_nothing_is_written() {
    let folder = folder::new();
    folder.shell(
        "gzip -k kernel && tar -cf archive kernel && : >empty && truncate -s 1025G huge && mkdir folder
        printf 'QFI\\373' >qcow2 && printf '\\072\\377\\046\\355' >sparse
        mke2fs -q -t ext4 dirty 9M && debugfs -w -R 'feature needs_recovery' dirty",
    );
    for (input, message) in [
        ("kernel.gz", "compressed with gzip"),
        ("archive", "mke2fs -d"),
        ("empty", "it is empty"),
        ("huge", "the limit of 1024 GiB"),
        ("folder", "root disk folder: "),
        ("qcow2", "qemu-img convert"),
        ("sparse", "simg2img"),
        ("dirty", "e2fsck"),
        ("initrd --cmdline root=/dev/vda", "get around the verified root"),
        ("initrd --cmdline \"roothash=0\"", "get around the verified root"),
        ("initrd --cmdline rd.systemd.verity=no", "get around the verified root"),
        ("initrd --prop com.android.virt.page_size:9", "the firmware would refuse this"),
    ] {
        folder.fails(1, &format!("{SIGN} -o guest --out-rootfs disk --rootfs {input}"), message);
    }
    for (outputs, message) in [
        ("key -o guest", "would replace"),
        ("disk -o initrd", "would replace"),
        ("a -o ./a", "both outputs"),
    ] {
        folder.fails(1, &format!("{SIGN} --rootfs initrd --out-rootfs {outputs}"), message);
    }
    let in_place = "--rootfs initrd --out-rootfs initrd --prop com.android.virt.page_size:9";
    folder.fails(1, &format!("{SIGN} -o guest {in_place}"), "the firmware would refuse this");
    folder.fails(2, &format!("{SIGN} -o guest --rootfs initrd"), "--out-rootfs");
}
