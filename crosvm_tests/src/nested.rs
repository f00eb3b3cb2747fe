//! A Linux host with pKVM inside QEMU, for VMMs to run on.

use std::fs;
use std::process::{Command, Stdio};

use crate::vm::TIMEOUT_SECONDS;
use crate::{Outcome, initramfs};

/// Protected VMs need Linux 7.1 or later.
const HOST_KERNEL: [&str; 2] = ["linux-image-arm64", "trixie-backports"];
const MARK: &str = "=== ";

/// Boots the host once, runs each of `commands` in a folder with `files`, and returns their
/// results.
pub fn run<const N: usize>(
    cpu: &str,
    files: &[(String, Vec<u8>)],
    commands: [&str; N],
) -> [Outcome; N] {
    let step = |command| {
        format!(
            "echo '{MARK}'; {command} </dev/null 2>/tmp/errors; echo \"{MARK}$?\"; cat /tmp/errors\n"
        )
    };
    let initrd = tempfile::NamedTempFile::new().unwrap();
    fs::write(&initrd, initramfs::build(&commands.map(step).concat(), files)).unwrap();

    let mut qemu = Command::new("timeout");
    qemu.args([
        TIMEOUT_SECONDS,
        "qemu-system-aarch64",
        "-machine",
        "virt,virtualization=on,gic-version=3",
    ]);
    qemu.args(["-cpu", cpu, "-m", "2048", "-nodefaults", "-display", "none", "-serial", "stdio"]);
    qemu.args([
        "-nic",
        "none",
        "-no-reboot",
        "-append",
        "kvm-arm.mode=protected loglevel=1 panic=-1",
    ]);
    qemu.arg("-kernel")
        .arg(test_support::debian(&HOST_KERNEL).join("Image"))
        .arg("-initrd")
        .arg(initrd.path());
    let output = qemu.stdin(Stdio::null()).output().unwrap();
    let console = String::from_utf8_lossy(&output.stdout).replace('\r', "");

    let parts: Vec<_> = console.split(MARK).skip(1).collect();
    assert_eq!(parts.len(), 2 * N, "{console}{}", String::from_utf8_lossy(&output.stderr));
    std::array::from_fn(|index| {
        let (status, errors) = parts[2 * index + 1].split_once('\n').unwrap();
        Outcome::without_memory(status.parse().ok(), parts[2 * index].trim_start(), errors)
    })
}
