//! How soon Linux reaches `/init`, on the virtual clock on which an instruction takes a nanosecond.

use std::fs;
use std::io::Cursor;
use std::path::Path;
use std::process::Command;

use avb::HashAlgorithm::Sha256;
use cpio::NewcBuilder;
use crosvm_tests::{PROBE, Vm, guest_kernel, linux_6_1, linux_6_12, sign};
use test_support::output;

use crate::{MIB, vm};

pub fn start() {
    let initrd = initramfs();
    println!("{:<54}behind the firmware", "");
    println!("ms from reset to /init          Image, MiB     alone    in all  firmware     Linux");
    for (name, folder) in [
        ("./x kernel", guest_kernel()),
        ("Debian 13's cloud kernel, 6.12", linux_6_12()),
        ("Debian 12's cloud kernel, 6.1", linux_6_1()),
    ] {
        let image = fs::read(folder.join("Image")).unwrap();
        let alone = alone(&folder.join("Image"), &initrd);
        let all = read(guest(&image, &initrd), "microseconds") / 1e3;
        // The probe stands in for Linux, to see when the firmware hands over.
        let mut probe = PROBE.to_vec();
        probe.resize(image.len(), 0x5a);
        let firmware = read(guest(&probe, &initrd), "nanoseconds") / 1e6;
        let size = image.len() as f64 / MIB as f64;
        let figures = [size, alone, all, firmware, all - firmware];
        println!("{name:<32}{}", figures.map(|it| format!("{it:>10.1}")).concat());
    }
}

/// The milliseconds without the firmware, when QEMU loads Linux itself.
fn alone(image: &Path, initrd: &[u8]) -> f64 {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, initrd).unwrap();
    let console = console_without_firmware(image, file.path());
    let line = console.lines().find_map(|line| line.strip_prefix("microseconds: "));
    line.expect(&console).trim().parse::<f64>().unwrap() / 1e3
}

pub fn console_without_firmware(image: &Path, initrd: &Path) -> String {
    let mut qemu = Command::new("timeout");
    qemu.args(["600", "qemu-system-aarch64", "-kernel"]).arg(image);
    qemu.args(
        "-machine virt,gic-version=3 -cpu max,pauth-impdef=on -m 512 -append quiet".split(' '),
    );
    qemu.args("-nodefaults -display none -nic none -no-reboot -serial stdio".split(' '));
    qemu.args(["-icount", "shift=0,sleep=off", "-initrd"]).arg(initrd);
    String::from_utf8(output(&mut qemu)).unwrap()
}

fn guest(image: &[u8], initrd: &[u8]) -> Vm {
    let mut vm = vm();
    vm.kernel = sign(image, Sha256, |vbmeta| {
        vbmeta.hash("initrd_normal", b"", initrd).command_line("quiet")
    });
    vm.initrd = Some(initrd.into());
    vm.memory = 512;
    vm
}

fn read(vm: Vm, field: &str) -> f64 {
    vm.run().booted().field(field).parse().unwrap()
}

/// An initramfs of `clock.c` alone.
fn initramfs() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let init = folder.path().join("init");
    let mut gcc = Command::new("aarch64-linux-gnu-gcc");
    gcc.args(["-O2", "-static", "-nostdlib", "-s", "-zmax-page-size=4096", "-o"]).arg(&init);
    output(gcc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/boot/clock.c")));
    let entry = (NewcBuilder::new("init").mode(0o100_755), Cursor::new(fs::read(init).unwrap()));
    cpio::write_cpio([entry].into_iter(), Vec::new()).unwrap()
}
