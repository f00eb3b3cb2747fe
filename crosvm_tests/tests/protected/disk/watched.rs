//! What a data disk shows to a host that looks into the bounce buffers.

use crosvm_tests::{guest_kernel, linux_6_12};

use super::rig::{DEBIAN_S_MODULES, Rig};
use crate::watch::{self, BOUNCE, has_shown};

const NOTE: &[u8] = b"PRIVATE-NOTE-42\n";

/// A program reads a raw disk into a buffer that it has used before. Then release 2 moves the two
/// data disks that release 1 has filled, reads them in both ways, and imports a third.
const SCRIPT: &str = r#"
    dd if=/dev/vda of=/dev/null bs=64k iflag=direct
    yes PRIVATE-NOTE-$((6 * 7)) | head -c 2097152 >notes
    for disk in vdb vdc; do
        pvmfw-guest disk format /dev/$disk --label $disk --force
        pvmfw-guest disk open /dev/$disk $disk --label $disk
        dd if=notes of=/dev/mapper/$disk bs=1M; pvmfw-guest disk close $disk
    done
    become 2
    for disk in vdb vdc; do
        disk $disk open /dev/$disk $disk --label $disk --floor 1
        for way in 'bs=16k count=128 iflag=direct' 'bs=64k count=32 iflag=direct' 'bs=64k count=32'; do
            dd if=/dev/mapper/$disk $way conv=noerror,sync 2>/dev/null | cmp -s - notes
            echo -n $? >>$disk.differs
        done
    done
    say differs $(cat vdb.differs)
    import='import /dev/vdd /dev/vde --old-label old --rollback-index 1'
    disk noise $import
    disk import $import --allow noise
    pvmfw-guest disk open /dev/vde imported
    say imported $(head -c 24 /dev/mapper/imported | xxd -p)
"#;

/// Returns whether the raw disk has shown anything.
fn assert_data_disks_show_nothing(mut rig: Rig, prelude: &str) -> bool {
    rig.add_release("2", "--rollback-index 2");
    rig.command_line += &format!(" {BOUNCE}");
    watch::install(&rig.folder);
    rig.folder.write("watched-raw", &NOTE.repeat(1 << 16));
    rig.folder.shell(
        "truncate -s 2560K watched-honest watched-flaky new; truncate -s 1100K watched-plain",
    );
    let disks = ["watched-raw", "watched-honest", "watched-flaky", "watched-plain", "new"];
    let console =
        rig.boot(1, &format!("{prelude}{SCRIPT}"), &format!("--disk {}", disks.join(" --disk ")));
    console.expect(&[
        ("vdb", "moved 0"),
        ("vdc", "moved 0"),
        ("differs", "000"),
        ("noise", "noise 1"),
        ("import", "imported 0"),
    ]);
    let imported = hex::decode(console.said("imported")).unwrap();
    for (disk, private) in [("honest", NOTE), ("flaky", NOTE), ("plain", &imported)] {
        assert!(!has_shown(&rig.folder, disk, private), "{disk}");
    }
    has_shown(&rig.folder, "raw", NOTE)
}

#[test]
fn on_our_kernel_no_read_shows_the_host_what_its_buffer_held() {
    assert!(!assert_data_disks_show_nothing(Rig::new(&guest_kernel()), ""));
}

#[test]
fn on_another_kernel_a_data_disk_shows_the_host_no_plaintext() {
    let mut rig = Rig::new(&linux_6_12());
    rig.add_debian_s_modules();
    let shows_raw = assert_data_disks_show_nothing(rig, &format!("load {DEBIAN_S_MODULES}"));
    assert!(shows_raw, "this host is blind, or Linux no longer needs the loop device");
}

/// The loop device reads whole pages, and a sector of 512 bytes shares its page with seven others.
#[test]
fn on_another_kernel_a_write_needs_no_read_of_a_bad_sector_nearby() {
    let mut rig = Rig::new(&linux_6_12());
    rig.add_debian_s_modules();
    // The 1024 tags of the first area lie behind the header and a journal of 64 KiB.
    let bad = (4096 + 65536 + 1024 * 48) / 512 + 500;
    rig.folder.shell("truncate -s 1M disk");
    let script = format!(
        "load {DEBIAN_S_MODULES}
        disk format format /dev/vda --sector-size 512 --force; disk open open /dev/vda data
        dd if=/dev/mapper/data of=/dev/null skip=500 count=1; say bad $?
        # As a file system with small blocks would write.
        (blockdev --setbsz 512 /dev/mapper/data
        echo new | dd of=/dev/mapper/data seek=501 conv=sync,fsync; say written $?) </dev/mapper/data
        disk close close data"
    );
    let console = rig.boot(1, &script, rig.disk_with_a_bad_sector(bad));
    console.expect(&[("bad", "1"), ("written", "0"), ("close", "closed 0")]);
    let script = format!(
        "load {DEBIAN_S_MODULES}; disk open open /dev/vda data
        say kept $(dd if=/dev/mapper/data skip=501 count=1 | head -n 1)"
    );
    rig.boot(1, &script, "--disk disk").expect(&[("kept", "new")]);
}
