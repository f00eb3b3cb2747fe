//! `sign` leaves a root disk alone while a mount or a VM is using it.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

use test_support::LoopDevice;

use crate::folder::{self, Folder, IN_PLACE, SIGN, TO_A_COPY};

const QEMU: &str = "qemu-system-aarch64 -M virt -S -nic none -display none -serial none \
                    -qmp stdio -drive if=virtio,format=raw,file=root";
const HELD: &str = "a running VM or another program holds it";

/// A paused VM with the disk `root`. It is killed when this is dropped.
struct Vm(Child);

impl Vm {
    fn start(folder: &Folder, drive_options: &str) -> Self {
        let mut command = folder.command("sh");
        command.args(["-c", &format!("exec {QEMU}{drive_options}")]);
        let mut vm = Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        // QEMU answers a command only once it has opened its disks.
        writeln!(vm.0.stdin.as_ref().unwrap(), r#"{{"execute": "qmp_capabilities"}}"#).unwrap();
        let mut lines = BufReader::new(vm.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("return")), "QEMU did not start");
        vm
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn with_root_disk() -> Folder {
    let folder = folder::new();
    folder.shell("mke2fs -q -t ext4 -O ^has_journal root 9M");
    folder
}

#[test]
fn a_disk_that_qemu_writes_is_refused_and_one_that_it_reads_can_only_be_copied() {
    let folder = with_root_disk();
    let vm = Vm::start(&folder, "");
    folder.fails(1, IN_PLACE, HELD);
    folder.fails(1, TO_A_COPY, HELD);
    drop(vm);
    let _vm = Vm::start(&folder, ",readonly=on");
    folder.fails(1, IN_PLACE, HELD);
    folder.run(TO_A_COPY);
}

/// crosvm takes a shared `flock` on a disk that it reads, and an exclusive one on a disk that it
/// writes.
#[test]
fn the_same_holds_for_the_locks_of_crosvm() {
    let folder = with_root_disk();
    let disk = File::open(folder.0.path().join("root")).unwrap();
    disk.lock().unwrap();
    folder.fails(1, IN_PLACE, HELD);
    folder.fails(1, TO_A_COPY, HELD);
    disk.lock_shared().unwrap();
    folder.fails(1, IN_PLACE, HELD);
    folder.run(TO_A_COPY);
}

#[test]
fn no_vm_can_take_the_disk_while_it_is_signed_in_place() {
    let folder = with_root_disk();
    folder.program(
        "helper",
        &format!(
            "flock --nonblock --shared root true || echo locked >crosvm
            echo | timeout 10 {QEMU} >qemu 2>&1
            exit 1"
        ),
    );
    folder.json(&format!("{IN_PLACE} --signing-helper ./helper"));
    folder.shell("grep locked crosvm && grep 'Failed to get .* lock' qemu");
}

#[test]
fn a_disk_that_changes_while_it_is_signed_in_place_is_not_cut() {
    let folder = with_root_disk();
    folder.program(
        "helper",
        "resize2fs root 16M >&2 && cp root grown
        exec openssl pkeyutl -decrypt -inkey key -pkeyopt rsa_padding_mode:none",
    );
    let facts = folder.json(&format!("{IN_PLACE} --signing-helper ./helper"));
    assert!(facts["error"].to_string().contains("another program changed it"), "{facts}");
    folder.shell("cmp root grown && test ! -e guest");
}

#[test]
fn a_mounted_image_is_refused_unless_it_is_only_read_and_copied() {
    let folder = with_root_disk().with_root();
    let device = LoopDevice::attach(&folder, "root");
    let from_device = format!("{SIGN} -o guest --rootfs {} --out-rootfs disk", device.path);
    // The refusal must come from the mount itself, since not every file system records its mounts.
    let attached = format!("attached to {} (`losetup -d` detaches it): it is mounted", device.path);
    device.mount("rw");
    folder.shell("sync --file-system mounted && ln root other-name");
    for (arguments, message) in [
        (IN_PLACE, &*attached),
        (&TO_A_COPY.replace("--rootfs root", "--rootfs other-name"), &attached),
        (&from_device, "it is mounted, or otherwise in use"),
    ] {
        let facts = folder.json(arguments);
        assert!(facts["error"].to_string().contains(message), "{facts}");
    }
    folder.shell("test ! -e guest && test ! -e disk && umount mounted");

    device.mount("ro");
    folder.run(TO_A_COPY);
    folder.run(&from_device);
    folder.fails(1, IN_PLACE, &attached);
    folder.shell("umount mounted");
    folder.run(IN_PLACE);
}
