//! Linux guests as the guide builds them, under a host that does not behave as `run` does.

mod console;
mod memory;
mod root;
mod wipe;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use test_support::{Folder, debian, vector};

const SIGN: &str = "sign --key key --kernel linux/Image --initrd initrd -o signed \
                    --updatable --name notes --rollback-index 1";
const ROOT: &str = "--rootfs disk --out-rootfs disk";

/// A folder with a packed image, the kernel as `linux`, and busybox in the folder `root`.
fn workshop(kernel: &Path) -> Folder {
    let folder = Folder::of(crosvm_tests::tool!());
    symlink(kernel, folder.0.path().join("linux")).unwrap();
    symlink(debian(&["busybox-static"]), folder.0.path().join("busybox")).unwrap();
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    // This host passes no argument at all, and so not the panic=-1 of `run`.
    folder.write("host.dts", br#"/dts-v1/; /plugin/; &{/chosen} { bootargs = ""; };"#);
    folder.run("pack --avb-key key --platform qemu-virt --bcc bcc -o image");
    folder.shell(
        "mkdir -p root/bin root/sbin root/dev root/etc root/proc root/run root/sys
        cp $(find busybox/ -path '*bin/busybox' -type f | head -n 1) root/bin
        for name in cat dd dmesg grep ls mkdir mount poweroff reboot seq sh sleep sort; do
            ln -s busybox root/bin/$name
        done",
    );
    folder
}

/// Makes `script` the guest's init, with `/proc`, `/sys` and `/run`, and then makes its `disk`.
fn make_disk(folder: &Folder, script: &str) {
    let mounts = "mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run";
    folder.write("init", format!("#!/bin/sh\n{mounts}\n{script}\npoweroff -f\n").as_bytes());
    folder.shell("install init root/sbin && mke2fs -qF -t ext4 -b 4096 -d root disk 16M");
}

/// Runs the guest to its end, and returns the tool's exit status and the console. Twice a second
/// `host` sees the console so far, and says what to type into the UART. QEMU's UART can jam if
/// something is typed before Linux listens.
fn boot(folder: &Folder, flags: &str, mut host: impl FnMut(&str) -> &'static str) -> (i32, String) {
    let printed = || String::from_utf8_lossy(&folder.read("console")).into_owned();
    let mut run = folder.command("timeout");
    run.args(["300", crosvm_tests::tool!(), "run", "--instance-id", &"11".repeat(64)]);
    run.args("--image image --kernel signed --initrd initrd --overlay host.dts".split(' '));
    let console = File::create(folder.0.path().join("console")).unwrap();
    run.args(flags.split_whitespace()).stdin(Stdio::piped());
    let mut vm: Child = run.stderr(console.try_clone().unwrap()).stdout(console).spawn().unwrap();
    let status = loop {
        if let Some(status) = vm.try_wait().unwrap() {
            break status;
        }
        // The pipe breaks when the VM ends.
        let _ = vm.stdin.as_mut().unwrap().write_all(host(&printed()).as_bytes());
        std::thread::sleep(Duration::from_millis(500));
    };
    (status.code().unwrap(), printed())
}
