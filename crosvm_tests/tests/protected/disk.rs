//! `pvmfw-guest disk`, on a real kernel and against a host that changes the disk.

mod rig;
mod rotation;
mod trials;
mod watched;
mod write_log;

use std::fs::File;
use std::os::unix::fs::FileExt;

use bcc_handover::Handover;
use crosvm_tests::{guest_kernel, linux_6_12};
use hkdf::Hkdf;
use memchr::memmem;
use sha2::{Digest, Sha512};
use test_support::{debian, vector};

use self::rig::Rig;
use self::trials::{BLOCK, Trials, noise};
use self::write_log::{Entry, header_writes, replay};

/// The disk whose writes are logged, and its layout as docs/formats.md gives it.
const SIZE: usize = 1536 << 10;
const JOURNAL: usize = 4096;
const TAGS: usize = JOURNAL + 2 * (4096 + 32 * BLOCK);
const DATA: usize = TAGS + 48 * 1024;
const CAPACITY: usize = SIZE - DATA;

/// Data in which each sector names itself and `round`.
fn sample(round: u8, size: usize) -> Vec<u8> {
    let sector = |number| format!("round {round} {number:07}\n").repeat(32).into_bytes();
    (0..size / 512).flat_map(sector).collect()
}

/// The key of a disk with the label `data`, as docs/secrets.md derives it.
fn data_key(handover: &[u8], disk: &[u8]) -> [u8; 96] {
    let (handover, mut key) = (Handover::verify(handover).unwrap(), [0; 96]);
    let hkdf = Hkdf::<Sha512>::new(Some(&Sha512::digest("Disk:data")), handover.cdi_seal());
    hkdf.expand_multi_info(&[b"Data", &disk[40..72]], &mut key).unwrap();
    key
}

#[test]
fn a_file_system_lives_through_an_import_and_an_update() {
    let mut rig = Rig::new(&guest_kernel());
    rig.add_release("2", "--rollback-index 2");
    let [cryptsetup, mke2fs] =
        ["cryptsetup-bin", "e2fsprogs"].map(|it| debian(&["--with-depends", it]));
    rig.folder.shell(&format!(
        "mkdir root; cp -a '{}'/. '{}'/. root; mke2fs -qF -t ext4 -O ^has_journal -d root tools 80M
        truncate -s 6M main; truncate -s 1M plain; truncate -s 1536K new; truncate -s 256K small
        truncate -s 2M other; echo _BHRfS_M | dd of=other bs=1 seek=65600 conv=notrunc",
        cryptsetup.display(),
        mke2fs.display(),
    ));
    let script = r#"
        mkdir /tools /mnt /run; mount -r /dev/vda /tools; ln -s /tools/lib/* /lib; ln -s /tools/usr /usr
        disk blank open /dev/vdb data
        disk format format /dev/vdb
        disk again format /dev/vdb
        disk open open /dev/vdb data
        say zeroes $(tr -d '\0' </dev/mapper/data 2>&1 | wc -c)
        /tools/sbin/mke2fs -q -t ext4 -O ^has_journal /dev/mapper/data
        mount /dev/mapper/data /mnt && echo 'a private note' >/mnt/note
        disk twice open /dev/vdb other
        disk name open /dev/vdd data
        disk mounted format /dev/vda --force
        disk held close data
        umount /mnt
        disk close close data
        disk gone close data
        disk small format /dev/vde --label small
        disk btrfs open /dev/vdf other --label other
        disk btrfs-format format /dev/vdf --label other
        disk same-label format /dev/vdd

        pvmfw-guest secret old | DM_DISABLE_UDEV=1 /tools/sbin/cryptsetup open --type plain \
            --cipher aes-xts-plain64 --key-size 512 --hash plain --key-file - /dev/vdc plain
        /tools/sbin/mke2fs -q -t ext2 -b 1024 /dev/mapper/plain
        mount -t ext4 /dev/mapper/plain /mnt && echo 'an older note' >/mnt/note; umount /mnt
        disk others close plain
        DM_DISABLE_UDEV=1 /tools/sbin/cryptsetup close plain

        become 2
        disk plain open /dev/vdc data --floor 0
        disk itself import /dev/vdc /dev/vdc --old-label old --rollback-index 1 --force
        disk noise import /dev/vdc /dev/vdd --old-label odl --rollback-index 1 --label logs
        disk import import /dev/vdc /dev/vdd --old-label old --rollback-index 1 --label logs
        disk swapped open /dev/vdd data
        disk logs open /dev/vdd logs --label logs
        mount -t ext4 /dev/mapper/logs /mnt; say imported "$(cat /mnt/note)"; umount /mnt

        disk floor open /dev/vdb data
        pvmfw-guest disk open /dev/vdb data --floor 1 &
        until [ -e /sys/block/dm-6 ] || ! kill -0 $!; do :; done; kill -9 $!; wait
        say killed "$(cat /sys/block/dm-*/dm/name | grep -c key)"
        disk move open /dev/vdb data --floor 1
        mount /dev/mapper/data /mnt; say kept "$(cat /mnt/note)"; umount /mnt
        pvmfw-guest disk close data; pvmfw-guest disk close logs
        disk force format /dev/vdc --force --label third
        say left "$(ls /dev/mapper) $(ls /sys/block | grep -c dm-) $(losetup -a | wc -l)"
    "#;
    let disks = "--disk tools --disk main --disk plain --disk new --disk small --disk other";
    rig.boot(1, script, disks).expect(&[
        ("blank", "blank 1"),
        ("format", "formatted 0"),
        ("again", "not-blank 1"),
        ("open", "opened 0"),
        ("zeroes", "0"),
        ("twice", "busy 1"),
        ("name", "busy 1"),
        ("mounted", "busy 1"),
        ("held", "busy 1"),
        ("close", "closed 0"),
        ("gone", "failed 1"),
        ("small", "failed 1"),
        ("btrfs", "foreign 1"),
        ("btrfs-format", "not-blank 1"),
        ("same-label", "same-label 1"),
        ("others", "failed 1"),
        ("plain", "foreign 1"),
        ("itself", "failed 1"),
        ("noise", "noise 1"),
        ("import", "imported 0"),
        ("swapped", "foreign 1"),
        ("logs", "opened 0"),
        ("imported", "an older note"),
        ("floor", "below-floor 1"),
        ("killed", "2"),
        ("move", "moved 0"),
        ("kept", "a private note"),
        ("force", "formatted 0"),
        ("left", "control 0 0"),
    ]);
    assert!(
        ["main", "new"].iter().all(|it| memmem::find(&rig.folder.read(it), b" note").is_none())
    );
}

/// Has release 1 fill a disk, and release 2 move it and write all of it again. Returns the log of
/// that disk's writes, and a second disk that release 1 has filled alike.
fn record(rig: &mut Rig) -> (Vec<Entry>, Vec<u8>) {
    let handovers = ["1", "2"].map(|it| rig.add_release(it, &format!("--rollback-index {it}")));
    rig.files.extend([1, 2].map(|round| (format!("round{round}"), sample(round, CAPACITY))));
    rig.folder.shell(&format!("truncate -s {SIZE} twin logged; : >log"));
    let script = "
        twins='--allow same-label'
        for device in /dev/vda /dev/vdb; do
            pvmfw-guest disk format $device $twins; pvmfw-guest disk open $device data $twins
            cat round1 >/dev/mapper/data; pvmfw-guest disk close data
        done
        become 2
        disk twin open /dev/vdb data --floor 1
        disk move open /dev/vdb data --floor 1 $twins
        dd if=round2 of=/dev/mapper/data bs=64k conv=fsync";
    let flags = "--disk twin -- -device virtio-blk-pci,drive=logged -blockdev \
        node-name=logged,driver=blklogwrites,file.driver=file,file.filename=logged,log.driver=file,log.filename=log \
        -object memory-backend-file,id=ram,share=on,mem-path=ram,size=1280M -machine memory-backend=ram";
    rig.boot(1, script, flags).expect(&[("twin", "same-label 1"), ("move", "moved 0")]);
    let (log, last) = (write_log::parse(&rig.folder.read("log")), rig.folder.read("logged"));
    assert!(replay(SIZE, &log, || true) == last);

    // Of all the keys, only that of the disk which is still open is in memory, and not as text.
    let mut memory = vec![0; 256 << 20];
    let ram = File::open(rig.folder.0.path().join("ram")).unwrap();
    ram.read_exact_at(&mut memory, 1 << 30).unwrap();
    let is_left = |bytes: &[u8]| memmem::find(&memory, bytes).is_some();
    let (first, twin) =
        (replay(SIZE, &log[..header_writes(&log)[2]], || true), rig.folder.read("twin"));
    for (release, disk, is_open) in [(0, &twin, false), (0, &first, false), (1, &last, true)] {
        for part in data_key(&handovers[release], disk).chunks(32) {
            assert_eq!((is_left(part), is_left(hex::encode(part).as_bytes())), (is_open, false));
        }
    }
    (log, twin)
}

#[test]
fn a_changed_sector_is_an_error_and_a_power_cut_loses_nothing() {
    let mut rig = Rig::new(&guest_kernel());
    let (log, twin) = record(&mut rig);
    rig.add_release("3", "--rollback-index 3");
    let [_, formatted, begun, ended] = header_writes(&log)[..] else {
        panic!("other header writes")
    };
    let [first, half, second] =
        [begun, (begun + ended) / 2, ended + 1].map(|count| replay(SIZE, &log[..count], || true));
    let [old, new] = &[1, 2].map(|round| sample(round, CAPACITY));
    let (old_noise, mut trials) = (noise(&first), Trials::default());
    assert!(old_noise.len() > CAPACITY / 512 * 9 / 10);

    // The host flips a bit of a sector, of a MAC and of an IV. Then it puts other sectors with their
    // tags in the place of three: one of this disk, one of its twin, and one from before the move.
    let graft = |disk: &mut [u8], block: usize, source: &[u8], from: usize| {
        for (start, size) in [(DATA, BLOCK), (TAGS, 48)] {
            disk[start + block * size..][..size]
                .copy_from_slice(&source[start + from * size..][..size]);
        }
    };
    let flipped = |disk: &[u8], places: &[usize]| {
        let mut disk = disk.to_vec();
        places.iter().for_each(|&at| disk[at] ^= 1);
        disk
    };
    let mut changed = flipped(&first, &[DATA + 77, TAGS + 3 * 48, TAGS + 5 * 48 + 47]);
    graft(&mut changed, 7, &first, 8);
    graft(&mut changed, 9, &twin, 9);
    graft(&mut changed, 11, &first, 11);
    trials.add(&changed, "1", |it| assert_eq!(it.unreadable(old), [0, 3, 5, 7, 9]));
    trials.add(&changed, "2 --floor 1", |it| {
        assert_eq!((it.said, it.unreadable(old)), ("moved 0", vec![0, 3, 5, 7, 9]));
    });
    let mut changed = second.clone();
    graft(&mut changed, 260, &first, 260);
    trials.add(&changed, "2 --floor 1", |it| assert_eq!(it.unreadable(old), [260]));

    // It changes the header or the journal, blanks the header, or boots another release.
    trials.refuse(&flipped(&second, &[25]), "2", "changed");
    for disk in [&first, &second].map(|disk| flipped(disk, &[JOURNAL + 511])) {
        trials.add(&disk, "2 --floor 1", |it| assert_eq!(it.said, "changed 1"));
    }
    trials.refuse(&[&[0; 4096], &second[4096..]].concat(), "2 --floor 0", "foreign");
    trials.refuse(&second, "1", "newer");
    trials.refuse(&half, "2", "below-floor");
    trials.refuse(&half, "3 --floor 2", "below-floor");
    // It brings the move's header back, once the new release has written to the disk.
    let replayed = [&half[..4096], &replay(SIZE, &log, || true)[4096..]].concat();
    trials.add(&replayed, "2 --floor 1", |it| assert_eq!(it.said, "changed 1"));

    // It cuts the power, and keeps some of the sectors that were not flushed.
    let unfinished = replay(SIZE, &log[..formatted], || true);
    assert!(unfinished.starts_with(&vector("frozen/disk-1-formatting.header")));
    trials.refuse(&unfinished, "1", "blank");
    let mut random = fastrand::Rng::with_seed(1);
    let mut cut = |count: usize| replay(SIZE, &log[..count], || random.bool());
    let is_thorough = std::env::var_os("PVMFW_EVERY_CUT").is_some();
    let some = |start: usize, end: usize, count: usize| {
        (start..=end).step_by(if is_thorough { 1 } else { (end - start).div_ceil(count) })
    };
    for count in some(begun + 1, ended - 2, 6).chain(ended - 1..=ended + 1) {
        let call = if count % 4 == 0 { "3 --floor 1" } else { "2 --floor 1" };
        trials.add(&cut(count), call, |trial| {
            assert!(trial.data.starts_with(old));
            assert!(noise(trial.after).is_disjoint(&old_noise), "the old key still opens a sector");
        });
    }
    for count in some(ended + 4, log.len() - 1, 3) {
        trials.add(&cut(count), "2", |trial| {
            let mut blocks = trial.data.chunks(BLOCK).zip(old.chunks(BLOCK).zip(new.chunks(BLOCK)));
            assert!(blocks.all(|(found, (old, new))| found == old || found == new));
        });
    }
    trials.add(&cut(log.len()), "2", |trial| assert!(trial.data.starts_with(new)));
    trials.run(&rig);
}

#[test]
fn a_stored_disk_still_opens_and_linux_is_told_what_it_lacks() {
    let mut rig = Rig::new(&linux_6_12());
    rig.add_debian_s_modules();
    rig.folder.write("whole", &vector("frozen/disk-1.img"));
    rig.folder.write("half", &vector("frozen/disk-1-moving.img"));
    rig.folder.write("holed", &vector("frozen/disk-1-moving-lost.img"));
    rig.files.push(("sample".into(), sample(1, 512 << 10)));
    let script = r#"
        lacks() { say $1 "$(pvmfw-guest disk open /dev/vda data $flags 2>&1 | xargs)"; }
        flags='--floor 1 --allow same-label'
        become frozen
        load virtio_blk; lacks mapper
        load dm-mod; lacks crypt
        load dm-crypt; lacks integrity
        load dm-bufio async_tx xor-neon xor async_xor dm-integrity; lacks loop
        load loop; lacks cipher
        load xts authenc
        for disk in vda vdb; do
            disk $disk open /dev/$disk $disk $flags
            size=$(blockdev --getsize64 /dev/mapper/$disk)
            head -c $size sample | cmp - /dev/mapper/$disk; say $disk-data "$size $?"
        done
        disk vdc open /dev/vdc vdc $flags
        dd if=/dev/mapper/vdc bs=4096 iflag=direct conv=noerror,sync >found 2>/dev/null
        dd if=/dev/zero of=sample bs=4096 seek=5 count=1 conv=notrunc
        head -c 200704 sample | cmp -n 200704 - found; say vdc-data $?
    "#;
    let console = rig.boot(2, script, "--disk whole --disk half --disk holed");
    assert!(console.0.contains("1 changed or unreadable sectors, from byte 20480 on"));
    for (step, option) in [
        ("mapper", "CONFIG_BLK_DEV_DM"),
        ("crypt", "CONFIG_DM_CRYPT"),
        ("integrity", "CONFIG_DM_INTEGRITY"),
        ("loop", "CONFIG_BLK_DEV_LOOP"),
        ("cipher", "CONFIG_CRYPTO_AUTHENC"),
    ] {
        let said = console.said(step);
        assert!(said.starts_with("unsupported ") && said.contains(option), "{said}");
    }
    console.expect(&[
        ("vda", "moved 0"),
        ("vda-data", "200704 0"),
        ("vdb", "moved 0"),
        ("vdb-data", "405504 0"),
        ("vdc", "moved 0"),
        ("vdc-data", "0"),
    ]);
}

#[test]
fn an_unreadable_sector_of_tags_costs_a_move_one_block_of_tags() {
    let rig = Rig::new(&guest_kernel());
    rig.folder.shell(&format!("truncate -s {SIZE} disk"));
    rig.boot(1, "disk format format /dev/vda", "--disk disk").expect(&[("format", "formatted 0")]);
    let flags = rig.disk_with_a_bad_sector((TAGS + BLOCK) / 512 + 3);
    let console = rig.boot(2, "disk move open /dev/vda data --floor 1", flags);
    console.expect(&[("move", "moved 0")]);
    assert!(
        console
            .0
            .contains(&format!("86 changed or unreadable sectors, from byte {} on", 85 * BLOCK))
    );
}
