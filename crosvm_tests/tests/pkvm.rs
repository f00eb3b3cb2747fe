//! The image in a real protected VM: Debian's kernel runs pKVM inside QEMU, and `test_vmm` is the VMM.

use std::fs;

use bcc_handover::Handover;
use crosvm_tests::{Outcome, PROBE, Vm, debian_kernel, initramfs, nested, tool};
use dtbo_apply::Tree;
use linker::RAM_START;
use pvmfw_core::{Platform, Reason};
use test_support::vector;

/// Where `test_vmm` loads it.
const INITRD: u64 = RAM_START + (64 << 20);

fn vm() -> Vm {
    Vm::new(tool!()).slot(Platform::Crosvm, &vector("keys/rsa4096.avbpubkey"))
}

/// Runs each guest in its mode. The tree is one that crosvm wrote, less the devices that we lack.
fn run<const N: usize>(cpu: &str, guests: [(&str, Vm); N]) -> [Outcome; N] {
    let folder = concat!(env!("CARGO_TARGET_TMPDIR"), "/arm64");
    let vmm = bare_build::for_linux("test_vmm", "test_vmm", folder.as_ref()).unwrap();
    let mut files = vec![("bin/test_vmm".to_owned(), vmm)];
    let mut index = 0;
    let commands = guests.map(|(mode, vm)| {
        let mut tree = Tree::parse(&vector("trees/crosvm-1cpu.dtb")).unwrap();
        for device in ["pmu", "pci", "rtc@2000", "vmwdt@3000", "U6_16550A@3e8", "U6_16550A@2e8"] {
            tree.root_mut().remove_child(device).unwrap();
        }
        vm.describe_guest(&mut tree, INITRD);
        let parts = [vm.image(), tree.to_bytes().unwrap(), vm.kernel].into_iter().chain(vm.initrd);
        parts.fold(format!("test_vmm {mode}"), |command, bytes| {
            index += 1;
            files.push((format!("file{index}"), bytes));
            format!("{command} file{index}")
        })
    });
    nested::run(cpu, &files, commands.each_ref().map(String::as_str))
}

fn assert_private_boot(outcome: &Outcome) {
    assert!(outcome.console.contains("platform crosvm, hypervisor pKVM"), "{outcome:?}");
    assert_eq!(outcome.field("ending"), "power off", "{outcome:?}");
    assert_eq!(outcome.field("host reads a page beyond RAM"), "0x00");
    assert_eq!(outcome.field("host reads handover"), "fault");
}

fn protected_boots(cpu: &str) {
    let mut forged = vm();
    forged.kernel[100] ^= 1;
    let guests = [("protected", vm().guest(PROBE, None)), ("protected", forged), ("plain", vm())];
    let [probe, forged, plain] = run(cpu, guests);

    assert_private_boot(&probe);
    assert_eq!(probe.field("failure port"), "[]");
    let handover = probe.assert_clean_entry(RAM_START + (254 << 20));
    assert_eq!(Handover::verify(&handover).unwrap().certificates().len(), 3);

    assert_eq!(forged.field("ending"), "reset");
    assert_eq!(forged.field("failure port"), format!("[{}]", Reason::PayloadVerificationFailed));
    assert!(forged.console.contains("the kernel does not match"), "{forged:?}");

    // The same read succeeds where nothing protects the VM: 0xa3 starts a map of three.
    assert!(plain.console.contains("hypervisor KVM, unprotected"), "{plain:?}");
    assert_eq!([plain.field("ending"), plain.field("host reads handover")], ["power off", "0xa3"]);
}

#[test]
fn a_signed_guest_boots_in_private_and_a_forged_one_is_refused() {
    protected_boots("max,pauth-impdef=on");
}

/// This CPU has no RNDR, so the SMCCC TRNG is the only entropy.
#[test]
fn the_same_holds_on_a_cortex_a72() {
    protected_boots("cortex-a72");
}

#[test]
fn a_sha512_guest_gets_its_handover_on_a_cortex_a72_and_linux_boots_there() {
    let mut sha512 = vm();
    sha512.kernel = crosvm_tests::sign(PROBE, avb::HashAlgorithm::Sha512, |vbmeta| vbmeta);
    // The UART has no interrupt, so only the kernel's own console works.
    let initrd = initramfs::build("echo '<0>user space ran' >/dev/kmsg", &[]);
    let linux = vm().guest(&fs::read(debian_kernel().join("Image")).unwrap(), Some(&initrd));
    let [sha512, linux] = run("cortex-a72", [("protected", sha512), ("protected", linux)]);

    assert_private_boot(&sha512);
    assert!(Handover::verify(&sha512.assert_clean_entry(RAM_START + (254 << 20))).is_ok());
    assert_private_boot(&linux);
    assert!(linux.console.contains("user space ran"), "{}", linux.console);
}

#[test]
fn memory_that_the_host_emulates_is_refused_before_one_byte_is_read() {
    let [outcome] = run("cortex-a72", [("emulated-tree", vm())]);
    assert!(outcome.console.contains("the host gave no memory at 0x90200000"), "{outcome:?}");
    assert_eq!(outcome.field("failure port"), format!("[{}]", Reason::InvalidFdt));
    assert_eq!(outcome.field("emulated loads"), "0");
}
