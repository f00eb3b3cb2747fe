//! A host that chooses which of the guest's files exist, and then types into the shell that opens,
//! or that watches how they are read.

use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use crosvm_tests::{linux_6_1, linux_6_12};
use test_support::{Folder, debian};

use super::{ROOT, SIGN, boot, make_disk, workshop};
use crate::watch::{self, BOUNCE, has_shown};

const SHELL: &str = "the host has a shell";
const UP: &str = "the guest is up";

/// What the shell prints differs from the echo of what is typed.
fn use_any_shell(console: &str) -> &'static str {
    let has_prompt = console.contains("press Enter") || console.contains("(initramfs)");
    if has_prompt { "\necho the host has a $(echo shell); poweroff -f\n" } else { "" }
}

/// busybox's init starts a shell on the console if it cannot read its inittab.
fn guest_with_an_inittab(kernel: &Path) -> Folder {
    let folder = workshop(kernel);
    folder.shell(&format!(
        "ln -s ../bin/busybox root/sbin/init
        printf '::wait:/bin/busybox echo {UP}\n::wait:/bin/poweroff -f\n' >root/etc/inittab
        yes | head -c 40M >root/bin/filler
        mke2fs -q -t ext4 -b 4096 -O ^has_journal -d root disk 64M"
    ));
    assert!(!folder.run("initramfs --modules linux -o initrd").contains("warning"));
    folder.run(&format!("{SIGN} {ROOT} --cmdline quiet --console full"));
    folder
}

fn block_of(folder: &Folder, path: &str) -> u64 {
    let blocks = folder.shell(&format!("debugfs -R 'blocks {path}' disk"));
    String::from_utf8(blocks).unwrap().trim().parse().unwrap()
}

/// Boots with a disk that fails each read of this block, and demands that nothing is written to it.
fn boot_with_a_failing_read(folder: &Folder, block: u64) -> (i32, String) {
    let rule = format!("[inject-error]\nevent = \"read_aio\"\nsector = \"{}\"\n", block * 8);
    folder.write("rule", rule.as_bytes());
    let drive = "-drive if=none,id=root,format=raw,rerror=report,file=blkdebug:rule:disk";
    let before = folder.read("disk");
    let ending =
        boot(folder, &format!("-- {drive} -device virtio-blk-pci,drive=root"), use_any_shell);
    assert!(folder.read("disk") == before);
    ending
}

#[track_caller]
fn assert_ended_by_verity((status, console): (i32, String)) {
    assert!(!console.contains(SHELL) && !console.contains(UP), "{console}");
    assert!(console.contains("Kernel panic - not syncing: dm-verity device"), "{console}");
    assert!(status == 1 && console.contains("the VM was reset"), "{console}");
}

fn assert_fails_closed(kernel: &Path) {
    let folder = guest_with_an_inittab(kernel);
    let (status, console) = boot(&folder, "--disk disk", use_any_shell);
    assert!(status == 0 && console.contains(UP) && !console.contains(SHELL), "{console}");

    // A folder, a file's content, and that file's hashes. The filler keeps those apart from the
    // hashes that Linux reads at first. They follow the data, the superblock and the tree's top.
    let [etc, inittab] = ["/etc", "/etc/inittab"].map(|path| block_of(&folder, path));
    let hashes = 16384 + 2 + inittab / 128;
    for block in [etc, inittab, hashes] {
        assert_ended_by_verity(boot_with_a_failing_read(&folder, block));
    }
    let disk = std::fs::File::options().write(true).open(folder.0.path().join("disk")).unwrap();
    disk.write_all_at(b"X", etc * 4096 + 2000).unwrap();
    assert_ended_by_verity(boot(&folder, "--disk disk", use_any_shell));
}

#[test]
fn a_changed_or_unreadable_block_of_the_root_ends_the_vm() {
    assert_fails_closed(&linux_6_12());
}

#[test]
fn a_changed_or_unreadable_block_ends_the_vm_also_before_linux_6_12() {
    assert_fails_closed(&linux_6_1());
}

#[test]
fn debian_s_initramfs_opens_no_shell_when_the_host_withholds_the_root_and_panic() {
    let folder = workshop(&linux_6_12());
    symlink(debian(&["initramfs-tools-core"]), folder.0.path().join("tools")).unwrap();
    folder.shell(
        "cd root && cp -r ../tools/usr/share/initramfs-tools/init ../tools/usr/share/initramfs-tools/scripts .
        for name in awk basename halt ln mknod modprobe readlink sed setsid tr; do ln -s busybox bin/$name; done
        mkdir -p conf/conf.d && : >conf/initramfs.conf && echo DPKG_ARCH=arm64 >conf/arch.conf
        for step in init-top init-premount local-top local-premount local-block panic; do
            mkdir -p scripts/$step && : >scripts/$step/ORDER
        done
        find . | cpio -o -H newc --quiet >../initrd",
    );
    folder.run(&format!("{SIGN} --cmdline quiet --console full"));
    let (status, console) = boot(&folder, "", use_any_shell);
    assert!(console.contains("No root device specified") && !console.contains(SHELL), "{console}");
    assert!(status == 1 && console.contains("the VM was reset"), "{console}");
}

/// The file's own lines stand for what the reader had in its buffer.
#[test]
fn a_direct_read_of_the_root_does_not_show_the_host_what_its_buffer_held() {
    const LINE: &[u8] = b"PRIVATE-NOTE-42\n";
    let folder = workshop(&linux_6_12());
    watch::install(&folder);
    folder.write("root/notes", &LINE.repeat(1 << 17));
    make_disk(&folder, "dd if=/notes of=/dev/null bs=64k iflag=direct");
    folder.run("initramfs --modules linux -o initrd");
    folder.run(&format!("{SIGN} --rootfs disk --out-rootfs watched-root --cmdline {BOUNCE}"));
    let (status, console) = boot(&folder, "--disk watched-root", |_| "");
    assert!(status == 0 && console.contains("32+0 records in"), "{console}");
    assert!(!has_shown(&folder, "root", LINE));
}
