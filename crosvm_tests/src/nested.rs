//! A Linux host with pKVM inside QEMU, for VMMs to run on.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use crate::vm::TIMEOUT_SECONDS;
use crate::{Outcome, initramfs};

/// Protected VMs need Linux 7.1 or later.
const HOST_KERNEL: [&str; 2] = ["linux-image-arm64", "trixie-backports"];
const MARK: &str = "=== ";

/// Boots Debian's host once, runs each of `commands` in a folder with `files`, and returns their
/// results.
pub fn run<const N: usize>(
    cpu: &str,
    files: &[(String, Vec<u8>)],
    commands: [&str; N],
) -> [Outcome; N] {
    let kernel = test_support::debian(&HOST_KERNEL).join("Image");
    run_on(machine(cpu), &kernel, files, &commands).try_into().unwrap()
}

/// The command for a machine with 2 GiB that can run a host.
pub fn machine(cpu: &str) -> Command {
    let mut qemu = Command::new("timeout");
    qemu.args([TIMEOUT_SECONDS, "qemu-system-aarch64", "-cpu", cpu, "-m", "2048"]);
    qemu.args(["-machine", "virt,virtualization=on,gic-version=3", "-no-reboot"]);
    qemu.args(["-nodefaults", "-display", "none", "-serial", "stdio", "-nic", "none"]);
    qemu.stdin(Stdio::null());
    qemu
}

/// Like [`run`], with a [`machine`] and a kernel of the caller's.
pub fn run_on(
    mut qemu: Command,
    kernel: &Path,
    files: &[(String, Vec<u8>)],
    commands: &[&str],
) -> Vec<Outcome> {
    let step = |command| {
        format!(
            "echo '{MARK}'; {command} </dev/null 2>/tmp/errors; echo \"{MARK}$?\"; cat /tmp/errors\n"
        )
    };
    let initrd = tempfile::NamedTempFile::new().unwrap();
    let script: String = commands.iter().map(step).collect();
    fs::write(&initrd, initramfs::build(&script, files)).unwrap();

    qemu.args(["-append", "kvm-arm.mode=protected loglevel=1 panic=-1"]);
    let output =
        qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd.path()).output().unwrap();
    let console = String::from_utf8_lossy(&output.stdout).replace('\r', "");

    let parts: Vec<_> = console.split(MARK).skip(1).collect();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(parts.len(), 2 * commands.len(), "{console}{errors}");
    let outcome = |[printed, ending]: &[&str; 2]| {
        let (status, errors) = ending.split_once('\n').unwrap();
        Outcome::without_memory(status.parse().ok(), printed.trim_start(), errors)
    };
    parts.as_chunks().0.iter().map(outcome).collect()
}

/// The user's crosvm as a host's files, with what it needs if it is dynamically linked. A newer
/// libc also serves older programs.
pub fn crosvm() -> Vec<(String, Vec<u8>)> {
    let crosvm = env::var_os("PVMFW_CROSVM").expect("give a crosvm to `./x`, as its help says");
    let of = |package| {
        let folder = test_support::debian(&[package, "trixie"]);
        fs::read_dir(folder.join("usr/lib/aarch64-linux-gnu")).unwrap()
    };
    let all = ["libc6", "libgcc-s1", "libcap2"].into_iter().flat_map(of).map(Result::unwrap);
    let libraries = all.filter_map(|entry| {
        Some((format!("lib/{}", entry.file_name().display()), fs::read(entry.path()).ok()?))
    });
    libraries.chain([("bin/crosvm".into(), fs::read(crosvm).unwrap())]).collect()
}
