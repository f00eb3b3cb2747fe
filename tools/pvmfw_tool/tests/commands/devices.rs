//! Block devices as outputs. Each is a loop device of the test's own.

use test_support::LoopDevice;

use crate::folder::{self, Folder, SIGN, TO_A_COPY};

/// A folder with a root disk, and the file `store` to put a device on.
fn with_store(fill: &str) -> Folder {
    let folder = folder::new().with_root();
    folder.shell(&format!("mke2fs -q -t ext4 root 4M && {fill}"));
    folder
}

/// Demands this refusal, and that the device keeps every byte.
#[track_caller]
fn refuses(folder: &Folder, device: &LoopDevice<'_>, arguments: &str, message: &str) {
    let digest = || folder.shell(&format!("sha256sum {}", device.path));
    let before = digest();
    folder.fails(1, &arguments.replace("DEVICE", &device.path), message);
    assert_eq!(digest(), before, "{arguments}");
}

#[test]
fn a_new_secret_goes_only_to_a_blank_device_and_is_never_overwritten_there() {
    for (command, what) in [
        ("keygen --bits 2048", "a private key"),
        ("instance new", "an instance disk"),
        ("bcc new", "a handover"),
    ] {
        let folder = with_store("truncate -s 8M store");
        let device = LoopDevice::attach(&folder, "store");
        folder.run(&format!("{command} -o {}", device.path));
        for other in [command, SIGN, &format!("{SIGN} -o guest --rootfs root")] {
            let flag = if other.contains("--rootfs") { "--out-rootfs" } else { "-o" };
            refuses(&folder, &device, &format!("{other} {flag} DEVICE"), what);
        }
    }
    let folder = with_store("cp root store");
    let device = LoopDevice::attach(&folder, "store");
    refuses(&folder, &device, "keygen --bits 2048 -o DEVICE", "not blank");
    refuses(&folder, &device, "instance new -o DEVICE", "not blank");
}

#[test]
fn a_device_is_not_an_output_while_it_or_its_file_is_an_input() {
    let folder = with_store("cp root store");
    let device = LoopDevice::attach(&folder, "store");
    for (flags, message) in [
        ("--initrd DEVICE -o DEVICE", "would replace"),
        ("--initrd store -o DEVICE", "would replace"),
        ("--initrd DEVICE -o store", "would replace"),
        ("--rootfs DEVICE --out-rootfs disk -o DEVICE", "would replace"),
        ("--rootfs store --out-rootfs DEVICE -o guest", "would replace"),
        ("--rootfs initrd --out-rootfs DEVICE -o DEVICE", "both outputs"),
        ("--rootfs initrd --out-rootfs DEVICE -o store", "both outputs"),
        ("--rootfs DEVICE --out-rootfs DEVICE -o guest", "a larger device"),
    ] {
        refuses(&folder, &device, &format!("{SIGN} {flags}"), message);
    }
}

#[test]
fn a_partition_overlaps_its_disk_and_not_its_neighbour() {
    let folder = with_store("truncate -s 8M store");
    let device = LoopDevice::attach(&folder, "--partscan store");
    let disk = &device.path;
    folder.shell(&format!("addpart {disk} 1 2048 2048 && addpart {disk} 2 4096 2048"));
    refuses(&folder, &device, &format!("{SIGN} --initrd DEVICEp1 -o DEVICE"), "would replace");
    refuses(&folder, &device, &format!("{SIGN} --initrd store -o DEVICEp2"), "would replace");
    folder.run(&format!("{SIGN} --initrd {disk}p1 -o {disk}p2"));
}

#[test]
fn a_device_is_written_only_after_every_check() {
    let folder = with_store("mke2fs -q -t ext4 store 8M && truncate -s 8M large");
    let device = LoopDevice::attach(&folder, "store");
    for (flags, message) in [
        ("root -o guest --initrd missing", "No such file"),
        ("root -o no/guest", "its folder does not exist"),
        ("root -o guest --prop com.android.virt.page_size:9", "the firmware would refuse this"),
        ("large -o guest", "a larger device"),
    ] {
        refuses(&folder, &device, &format!("{SIGN} --out-rootfs DEVICE --rootfs {flags}"), message);
    }
    device.mount("ro");
    refuses(&folder, &device, &format!("{SIGN} -o DEVICE"), "it is mounted");
}

#[test]
fn a_root_and_its_kernel_can_go_to_two_parts_of_one_disk_and_be_signed_again_there() {
    let folder = with_store("head -c 8M /dev/zero | tr '\\0' x >store");
    let size = folder.json(TO_A_COPY)["rootfs"]["size"].clone();
    let root = LoopDevice::attach(&folder, &format!("--sizelimit {size} store"));
    let kernel = LoopDevice::attach(&folder, "--offset 6M store");
    let (root, kernel) = (&root.path, &kernel.path);
    for input in ["root", root] {
        folder.run(&format!(
            "{SIGN} --initrd initrd --rootfs {input} --out-rootfs {root} -o {kernel}"
        ));
        folder.shell(&format!("cmp disk {root} && cmp -n $(wc -c <guest) guest {kernel}"));
    }
}
