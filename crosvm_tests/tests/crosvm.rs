//! The image under the real crosvm, on Linux inside QEMU, through an arm64 build of the tool.
//!
//! No registry has crosvm for arm64, so this runs only as `./x test-crosvm PATH`.

use std::fs;

use crosvm_tests::{Vm, debian_kernel, initramfs, nested, tool};
use pvmfw_core::{Platform, Reason};
use test_support::{root_overlay, vector};

#[test]
fn linux_reads_a_disk_and_a_forged_guest_s_reason_arrives_on_the_second_uart() {
    let kernel = debian_kernel();
    let initrd = initramfs::reading_a_disk(
        &kernel,
        "echo controller: $(ls /sys/bus/platform/drivers/pci-host-generic | grep pci)
        echo new: $(ls /proc/device-tree/chosen | grep -c new-instance)
        echo record: $(dd if=/dev/vdb bs=512 skip=41 count=1 2>/dev/null | head -c 4 | xxd -p)
        echo untrusted: $(ls /proc/device-tree/avf/untrusted)",
    );
    let vm = Vm::new(tool!()).slot(Platform::Crosvm, &vector("keys/rsa4096.avbpubkey"));
    let vm = vm.guest(&fs::read(kernel.join("Image")).unwrap(), Some(&initrd));

    let mut files = nested::crosvm();
    files.extend(
        [
            (
                "bin/pvmfw-tool",
                bare_build::for_linux("pvmfw_tool", "pvmfw-tool", crosvm_tests::build_folder!())
                    .unwrap(),
            ),
            ("image", vm.image()),
            ("instance", instance_disk::create(&[1; 32])),
            ("kernel", vm.kernel),
            ("initrd", vm.initrd.unwrap()),
            ("forged", vector("guest/kernel-flipped.img")),
            ("a \"disk\", 磁盘\\", [&b"hello from the disk\n"[..], &[0; 4076]].concat()),
            ("an, overlay", root_overlay("avf { untrusted { mine; }; };")),
        ]
        .map(|(name, bytes)| (name.to_owned(), bytes)),
    );
    let run = "pvmfw-tool run --vmm crosvm --image image";
    let flags = format!(
        "--cpus 2 --disk a\\ * --disk instance --overlay an,* --append init=/bin/sh --instance-id {}",
        "ab".repeat(64)
    );
    let linux = format!("{run} --kernel kernel --initrd initrd {flags} -- --disable-sandbox");
    let forged = format!("{run} --kernel forged -- --disable-sandbox");
    let [linux, forged] = nested::run("max,pauth-impdef=on", &files, [&linux, &forged]);

    let linux = linux.booted();
    let seen =
        ["online", "cmdline", "disk", "controller", "untrusted"].map(|name| linux.field(name));
    assert_eq!(
        seen,
        ["0-1", "panic=-1", "hello from the disk", "10000.pci", "instance-id mine name"]
    );
    assert_eq!([linux.field("new"), linux.field("record")], ["1", "90d2174a"]);
    // Under crosvm the tool takes the reason that it reports from the second UART alone.
    forged.assert_reported(Reason::PayloadVerificationFailed, "the kernel does not match");
}
