//! The guest kernel: what it has, and what it lacks.

mod script;

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::Command;

use crosvm_tests::{Vm, guest_kernel, initramfs, tool};
use test_support::{Folder, debian, output, vector};

const INVENTORY: &str = r#"
    for bus in pci virtio amba platform; do echo $bus drivers: $(ls /sys/bus/$bus/drivers); done
    echo pci devices: $(ls /sys/bus/pci/devices | wc -l)
    echo driven: $(for it in /sys/bus/virtio/devices/*/driver; do basename $(readlink $it); done)
    echo terminals: $(ls /sys/class/tty)
    echo disks: $(ls /sys/class/block)
    echo on disks: $(grep -v nodev /proc/filesystems)
    echo virtual: $(grep nodev /proc/filesystems | cut -f 2)
    echo protocols: $(cut -d ' ' -f 1 /proc/net/protocols)
    echo controllers: $(mount -t cgroup2 none /tmp && cat /tmp/cgroup.controllers)
    echo namespaces: $(ls /proc/self/ns)
    echo dice: $(wc -c </dev/open-dice0)
    echo config: $(zcat /proc/config.gz | md5sum)
    echo tainted: $(cat /proc/sys/kernel/tainted)
    echo ways in: $(ls -d /dev/mem /dev/port /proc/kcore /proc/modules /proc/swaps /sys/power/* \
        /proc/sysrq-trigger /sys/kernel/debug /sys/kernel/kexec_loaded /proc/version 2>/dev/null)
    echo memory: $(mknod /mem c 1 1; head -c 1 /mem 2>&1)
    echo text: $(grep ' _stext$' /proc/kallsyms)
    echo wanted: $(grep -owE 'pkvm_init_hyp_services|rmem_swiotlb_setup|crypt_ctr|dm_integrity_ctr' /proc/kallsyms | sort)
    echo skipped: $(ls -d /sys/kernel/slab /sys/module/printk/parameters 2>/dev/null) $(dmesg | grep xor:) .
    dmesg | grep -o 'mem auto-init.*'"#;

#[test]
fn the_kernel_drives_only_what_a_guest_needs_and_has_no_way_into_its_memory() {
    let kernel = guest_kernel();
    let initrd = initramfs::build(INVENTORY, &[]);
    let mut vm = Vm::new(tool!()).guest(&fs::read(kernel.join("Image")).unwrap(), Some(&initrd));
    vm.memory = 128;

    // A disk with a partition table, and devices for which Debian's kernel has drivers.
    let folder = Folder::of(tool!());
    folder.shell("truncate -s 4M disk && sgdisk --new 1 disk");
    let outcome = vm
        .arguments(&["--disk", folder.0.path().join("disk").to_str().unwrap()])
        .qemu("-device virtio-net-pci,romfile= -device e1000,romfile= -device nvme,serial=1")
        .qemu("-device virtio-serial-pci -device virtio-keyboard-pci -device virtio-balloon-pci")
        .qemu("-device virtio-rng-pci -device virtio-scsi-pci -device pci-serial -device qemu-xhci")
        .run()
        .booted();

    let config = output(Command::new("md5sum").stdin(File::open(kernel.join("config")).unwrap()));
    let config = format!("{} -", String::from_utf8_lossy(&config[..32]));
    for (field, expected) in [
        ("pci drivers", "virtio-pci"),
        ("virtio drivers", "virtio_blk virtio_net vmw_vsock_virtio_transport"),
        ("amba drivers", "rtc-pl030 rtc-pl031 uart-pl011"),
        (
            "platform drivers",
            "alarmtimer gpio-clk of_fixed_clk of_fixed_factor_clk of_serial open-dice \
             pci-host-generic sbsa-uart serial8250 simple-pm-bus",
        ),
        ("pci devices", "12"),
        ("driven", "virtio_blk virtio_net"),
        ("terminals", "console ptmx tty ttyAMA0 ttyS0 ttyS1 ttyS2 ttyS3 ttynull ttyprintk"),
        ("disks", "vda"),
        ("on disks", "ext3 ext2 ext4 squashfs erofs"),
        ("controllers", "cpu memory pids"),
        ("config", &config),
        ("tainted", "0"),
        // /proc/version shows that the search works.
        ("ways in", "/proc/version"),
        ("memory", "head: /mem: No such device or address"),
        ("wanted", "crypt_ctr dm_integrity_ctr pkvm_init_hyp_services rmem_swiotlb_setup"),
        // If this fails, Linux has renamed a function that guest/kernel/bootconfig names.
        ("skipped", "."),
        ("mem auto-init", "stack:all(zero), heap alloc:on, heap free:off"),
    ] {
        assert_eq!(outcome.field(field), expected, "{field} in:\n{}", outcome.console);
    }
    for (field, wanted) in [
        ("virtual", "autofs cgroup2 devpts devtmpfs overlay proc sysfs tmpfs"),
        ("protocols", "AF_VSOCK NETLINK PACKET TCP TCPv6 UDP UNIX"),
        ("namespaces", "cgroup ipc mnt net pid user uts"),
    ] {
        let has: Vec<_> = outcome.field(field).split(' ').collect();
        assert!(wanted.split(' ').all(|it| has.contains(&it)), "{field}: {has:?}");
    }
    // The driver's file gives the handover's size, as one word.
    assert_eq!(outcome.field("dice"), "8");
    assert!(!outcome.field("text").starts_with("ffff800080010000"), "the kernel has not moved");
}

/// Reports, on the console and on the second disk, the root's file system, a file that was added to
/// it through an overlay, and the terminals that there are.
const INIT: &str = "#!/bin/sh
    mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run
    mkdir /run/upper /run/work
    mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work overlay /etc
    echo writable >>/etc/note
    report=$(echo report: $(awk '$2 == \"/\" { print $3 }' /proc/mounts) $(cat /sys/block/dm-0/dm/name /etc/note) $(ls /sys/class/tty))
    echo $report
    echo $report | dd of=/dev/vdb conv=sync,fsync 2>/dev/null
    poweroff -f";

/// Boots a verified root that `make` writes to `disk`. Returns the report, and what was printed.
fn boot_a_root(make: &str, console: &str) -> (String, String) {
    let folder = Folder::of(tool!());
    symlink(guest_kernel(), folder.0.path().join("linux")).unwrap();
    symlink(debian(&["busybox-static"]), folder.0.path().join("busybox")).unwrap();
    // The repository's keys are published ones, which give a warning.
    folder.run("keygen --bits 2048 -o key");
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.write("init", INIT.as_bytes());
    folder.write("report", &[0; 4096]);
    folder.shell(&format!(
        "mkdir -p root/bin root/sbin root/dev root/etc root/proc root/run root/sys
        cp $(find busybox/ -path '*bin/busybox' -type f | head -n 1) root/bin
        for name in awk cat dd ls mkdir mount poweroff sh; do ln -s busybox root/bin/$name; done
        install init root/sbin && echo verified >root/etc/note && {make}"
    ));
    folder.run("pack --avb-key key --platform qemu-virt --bcc bcc -o image");
    let made = folder.run("initramfs --modules linux -o initrd")
        + &folder.run(&format!(
            "sign --key key --kernel linux/Image --initrd initrd --rootfs disk --out-rootfs disk \
             --console {console} --cmdline quiet --updatable --name notes --rollback-index 1 -o signed"
        ));
    assert!(!made.contains("warning"), "{made}");
    let mut run = folder.command("timeout");
    run.args(["300", tool!(), "run", "--instance-id", &"11".repeat(64), "--memory", "128"]);
    run.args("--image image --kernel signed --initrd initrd --disk disk --disk report".split(' '));
    let output = run.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    let report = String::from_utf8(folder.read("report")).unwrap();
    (report.lines().next().unwrap().into(), printed)
}

const WITHOUT_A_UART: &str = "root verified writable console ptmx tty ttynull ttyprintk";

#[test]
fn an_ext4_root_prints_through_the_log() {
    let (report, printed) = boot_a_root("mke2fs -q -t ext4 -b 4096 -d root disk 16M", "log");
    assert_eq!(report, format!("report: ext4 {WITHOUT_A_UART}"), "{printed}");
    assert!(printed.contains(&format!("[U] {report}")), "{printed}");
}

#[test]
fn an_erofs_root_prints_nothing_without_a_console() {
    let (report, printed) = boot_a_root("mkfs.erofs -zlz4hc disk root", "none");
    assert_eq!(report, format!("report: erofs {WITHOUT_A_UART}"), "{printed}");
    assert!(printed.lines().all(|line| line.starts_with("pvmfw: ")), "{printed}");
}

#[test]
fn a_squashfs_root_prints_through_the_log() {
    let (report, printed) = boot_a_root("mksquashfs root disk -comp zstd", "log");
    assert_eq!(report, format!("report: squashfs {WITHOUT_A_UART}"), "{printed}");
    assert!(printed.contains(&format!("[U] {report}")), "{printed}");
}
