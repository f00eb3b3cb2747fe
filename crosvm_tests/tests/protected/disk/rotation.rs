//! A data disk through the rotation of its guest's signing key. Each boot is a real one, under the
//! old image or the new.

use crosvm_tests::{Outcome, guest_kernel};
use memchr::memmem;
use pvmfw_core::Cause;
use test_support::vector;

use super::rig::Rig;
use super::sample;
use super::trials::noise;

const OLD_KEY: &str = "keys/rsa4096.pem";

/// Packs the image that trusts a new key and retires the rig's, and signs with the new key from now
/// on. Returns the retired key's ID.
fn rotate(rig: &Rig) -> String {
    rig.folder.write("old-key", &vector(OLD_KEY));
    rig.folder.write("key", &vector("keys/other4096.pem"));
    let pack = "pack --avb-key key --retired-key old-key --platform qemu-virt --bcc bcc -o image";
    rig.folder.json(pack)["retired_keys"][0].as_str().unwrap().into()
}

#[test]
fn after_a_rotation_the_data_is_still_there_and_the_old_key_reads_none_of_it() {
    let rig = Rig::new(&guest_kernel());
    let old_image = rig.folder.read("image");
    rig.folder.shell("truncate -s 1M main plain; truncate -s 2M new");
    let disks = "--disk main --disk plain --disk new";
    // What the plain disk decrypts to shows which secret was used.
    let label_secret =
        "say secret $(pvmfw-guest secret notes --hex --rollback-index 1 $flags | sha256sum)
        disk import import /dev/vdb /dev/vdc --old-label notes --rollback-index 1 --force $flags \\
            --label new --allow noise
        disk imported open /dev/vdc new --label new; say plain $(sha256sum /dev/mapper/new)";
    let script = format!(
        "disk format format /dev/vda; disk open open /dev/vda data
        echo 'a private note' >/dev/mapper/data; disk close close data
        {label_secret}"
    );
    let first = rig.boot(1, &script, disks);
    first.expect(&[("format", "formatted 0"), ("open", "opened 0"), ("close", "closed 0")]);
    let before = rig.folder.read("main");

    // The guest that has just run is refused under the new image.
    let id = rotate(&rig);
    let run = "run --image image --kernel signed --initrd initrd --overlay host.dtbo --disk main";
    assert_eq!(Outcome::of(&rig.folder.call(run)).cause(), Cause::KeyRetired);

    let script = format!(
        r#"flags='--retired-key {id}'; {label_secret}
        untouched=$(sha256sum /dev/vda)
        disk unasked open /dev/vda data --floor 0
        disk floor open /dev/vda data --retired-key {id}
        [ "$untouched" = "$(sha256sum /dev/vda)" ]; say untouched $?
        disk move open /dev/vda data --floor 1 --retired-key {id}
        say note "$(head -n 1 /dev/mapper/data)"; pvmfw-guest disk close data
        disk again open /dev/vda data
        say kept "$(head -n 1 /dev/mapper/data)"; pvmfw-guest disk close data
        pvmfw-guest wipe; pvmfw-guest secret notes --hex $flags; say wiped $?"#
    );
    rig.boot(2, &script, disks).expect(&[
        ("secret", first.said("secret")),
        ("unasked", "retired 1"),
        ("floor", "below-floor 1"),
        ("untouched", "0"),
        ("move", "moved 0"),
        ("note", "a private note"),
        ("again", "opened 0"),
        ("kept", "a private note"),
        ("import", "imported 0"),
        ("imported", "opened 0"),
        ("plain", first.said("plain")),
        ("wiped", "1"),
    ]);
    let after = rig.folder.read("main");
    assert!(noise(&before).len() > 1000 && noise(&after).is_disjoint(&noise(&before)));
    assert!(memmem::find(&after, b"private note").is_none());

    // The old key's thief signs the highest index, and has the host boot the old image. It opens a
    // copy from before the move, but neither the disk nor its sectors under the old header.
    rig.folder.write("image", &old_image);
    rig.folder.write("key", &vector(OLD_KEY));
    rig.folder.write("copy", &before);
    rig.folder.write("mixed", &[&before[..4096], &after[4096..]].concat());
    let script = "flags='--floor 0 --allow same-label'
        disk moved open /dev/vda data $flags; disk mixed open /dev/vdb data $flags
        disk copy open /dev/vdc data $flags";
    rig.boot(1023, script, "--disk main --disk mixed --disk copy").expect(&[
        ("moved", "foreign 1"),
        ("mixed", "changed 1"),
        ("copy", "moved 0"),
    ]);
}

#[test]
fn a_stored_move_from_a_retired_key_is_still_finished() {
    let mut rig = Rig::new(&guest_kernel());
    let id = rotate(&rig);
    rig.folder.write("half", &vector("frozen/disk-2-moving.img"));
    rig.folder.write("older", &vector("frozen/disk-1-moving.img"));
    rig.files.push(("sample".into(), sample(1, 512 << 10)));
    let script = format!(
        r#"for disk in vda vdb; do
            disk $disk-unasked open /dev/$disk $disk --floor 1 --allow same-label
            disk $disk open /dev/$disk $disk --floor 1 --allow same-label --retired-key {id}
            size=$(blockdev --getsize64 /dev/mapper/$disk)
            head -c $size sample | cmp - /dev/mapper/$disk; say $disk-data "$size $?"
        done"#
    );
    rig.boot(2, &script, "--disk half --disk older").expect(&[
        ("vda-unasked", "retired 1"),
        ("vda", "moved 0"),
        ("vda-data", "200704 0"),
        ("vdb-unasked", "retired 1"),
        ("vdb", "moved 0"),
        ("vdb-data", "405504 0"),
    ]);
}
