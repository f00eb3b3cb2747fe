//! The image in a real protected VM: Debian's kernel runs pKVM inside QEMU, and `test_vmm` is the
//! VMM.

use std::fs;

use avb::HashAlgorithm;
use bcc_handover::Handover;
use crosvm_tests::{Outcome, PROBE, Vm, debian_kernel, initramfs, nested, sign, sign_with, tool};
use dtbo_apply::Tree;
use linker::RAM_START;
use pvmfw_core::{Cause, Platform, Reason};
use test_support::{Folder, vector};

/// Where `test_vmm` loads it.
const INITRD: u64 = RAM_START + (64 << 20);
const PROTECTED: &str = "test_vmm protected";

fn vm() -> Vm {
    Vm::new(tool!()).slot(Platform::Crosvm, &vector("keys/rsa4096.avbpubkey"))
}

/// Runs each guest with its command, in turn. There is a new instance disk, named `disk`.
/// The tree is one that crosvm wrote, less the devices that `test_vmm` lacks.
fn run<const N: usize>(cpu: &str, guests: [(&str, Vm); N]) -> [Outcome; N] {
    let vmm = bare_build::for_linux("test_vmm", "test_vmm", crosvm_tests::build_folder!()).unwrap();
    let mut files =
        vec![("bin/test_vmm".to_owned(), vmm), ("disk".into(), instance_disk::create(&[1; 32]))];
    let mut index = 0;
    let commands = guests.map(|(command, vm)| {
        let mut tree = Tree::parse(&vector("trees/crosvm-1cpu.dtb")).unwrap();
        for device in ["pmu", "rtc@2000", "vmwdt@3000", "U6_16550A@3e8", "U6_16550A@2e8"] {
            tree.root_mut().remove_child(device).unwrap();
        }
        if !command.contains("DISK=") {
            tree.root_mut().remove_child("pci").unwrap();
        }
        vm.describe_guest(&mut tree, INITRD);
        let parts = [vm.image(), tree.to_bytes().unwrap(), vm.kernel].into_iter().chain(vm.initrd);
        parts.fold(command.to_owned(), |command, bytes| {
            index += 1;
            files.push((format!("file{index}"), bytes));
            format!("{command} file{index}")
        })
    });
    nested::run(cpu, &files, commands.each_ref().map(String::as_str))
}

fn assert_private_boot(outcome: &Outcome) {
    assert_eq!(outcome.field("ending"), "power off", "{outcome:?}");
    assert_eq!(outcome.field("host reads a page beyond RAM"), "0x00");
    assert_eq!(outcome.field("host reads handover"), "fault");
}

fn protected_boots(cpu: &str) {
    let mut forged = vm();
    forged.kernel[100] ^= 1;
    // The firmware names the hypervisor only if it refuses, or the guest keeps the console.
    let mut logging = vm();
    logging.kernel = sign(&vector("guest/kernel-unsigned.bin"), HashAlgorithm::Sha256, |vbmeta| {
        vbmeta.command_line("pvmfw.console=log")
    });
    let mut probe = vm().slot(Platform::Crosvm, &vector("keys/mldsa87.avbpubkey"));
    probe.kernel = sign_with("mldsa87", PROBE, HashAlgorithm::Sha256, |vbmeta| vbmeta);
    let guests = [(PROTECTED, probe), (PROTECTED, forged), ("test_vmm plain", logging)];
    let [probe, forged, plain] = run(cpu, guests);

    assert_private_boot(&probe);
    assert_eq!(probe.field("failure port"), "[]");
    let handover = probe.assert_clean_entry(RAM_START + (254 << 20));
    assert_eq!(Handover::verify(&handover).unwrap().certificates().len(), 3);

    assert_eq!(forged.field("ending"), "reset");
    assert_eq!(forged.field("failure port"), format!("[{}]", Reason::PayloadVerificationFailed));
    for part in ["platform crosvm, hypervisor pKVM", "the kernel does not match"] {
        assert!(forged.console.contains(part), "{forged:?}");
    }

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
    // This Linux has the default console, `log`, here on crosvm's UARTs.
    let script = "echo \"<0>user space ran, with UARTs [$(ls /dev | grep ttyS)]\" >/dev/kmsg";
    let (folder, mut linux) = (Folder::of(tool!()), vm());
    folder.write("key", &vector("keys/rsa4096.pem"));
    folder.write("kernel", &fs::read(debian_kernel().join("Image")).unwrap());
    folder.write("initrd", linux.initrd.insert(initramfs::build(script, &[])));
    linux.kernel = folder.make("sign --key key --kernel kernel --initrd initrd");
    let [sha512, linux] = run("cortex-a72", [(PROTECTED, sha512), (PROTECTED, linux)]);

    assert_private_boot(&sha512);
    assert!(Handover::verify(&sha512.assert_clean_entry(RAM_START + (254 << 20))).is_ok());
    assert_private_boot(&linux);
    assert!(linux.console.contains("user space ran, with UARTs []"), "{}", linux.console);
}

#[test]
fn memory_that_the_host_emulates_is_refused_before_one_byte_is_read() {
    let [outcome] = run("cortex-a72", [("test_vmm emulated-tree", vm())]);
    assert!(outcome.console.contains("the host gave no memory at 0x90200000"), "{outcome:?}");
    assert_eq!(outcome.field("failure port"), format!("[{}]", Reason::InvalidFdt));
    assert_eq!(outcome.field("emulated loads"), "0");
}

fn with_disk(lie: &str) -> String {
    format!("DISK=disk LIE={lie} {PROTECTED}")
}

#[test]
fn the_instance_disk_works_through_shared_pages_and_survives_a_power_cut_after_each_write() {
    let guest = || vm().guest(PROBE, None);
    let (honest, first_cut) = (with_disk(""), with_disk("power-cut-1"));
    let second_cut =
        format!("cp disk other; {}", with_disk("power-cut-2").replace("=disk", "=other"));
    let after_second_cut = honest.replace("=disk", "=other");
    let commands = [&first_cut, &second_cut, &after_second_cut, &honest, &honest];
    let [first_cut, second_cut, other, first, second] =
        run("cortex-a72", commands.map(|command| (&**command, guest())));
    assert_eq!([first_cut.field("ending"), second_cut.field("ending")], ["power cut"; 2]);
    // While the firmware works the host can read the queue, and afterwards it cannot.
    assert_ne!(first_cut.field("host reads bounce buffers"), "fault");

    let [other, first, second] = [other, first, second].map(|outcome| {
        assert_private_boot(&outcome);
        assert_eq!(
            [outcome.field("host reads bounce buffers"), outcome.field("disk is reset")],
            ["fault", "true"]
        );
        let tree = Tree::parse(&hex::decode(outcome.field("tree")).unwrap()).unwrap();
        let is_new = tree.node("/chosen").unwrap().property("avf,new-instance").is_some();
        (
            *Handover::verify(&outcome.assert_clean_entry(RAM_START + (254 << 20)))
                .unwrap()
                .cdi_seal(),
            is_new,
        )
    });
    assert_eq!([other.1, first.1, second.1], [false, true, false]);
    assert!(first.0 == second.0 && first.0 != other.0);
}

#[test]
fn a_disk_that_lies_or_never_answers_ends_in_a_refusal() {
    let lies = [
        ("circular-capabilities", "it lacks a capability"),
        ("bar-over-firmware", "a BAR lies outside the PCI windows"),
        ("bar-255", "it names a BAR that is not memory"),
        ("registers-past-bar", "do not fit their BAR"),
        ("doorbell-past-bar", "do not fit their BAR"),
        ("misaligned-registers", "a device has no register at"),
        ("wrong-request", "answers a request that it was not sent"),
        ("no-status", "the device failed to read"),
        ("silence", "the device does not answer"),
        ("never-resets", "it does not reset"),
    ];
    let mut guest = vm();
    guest.kernel = vector("guest/fresh-instance.img");
    let commands = lies.map(|(lie, _)| with_disk(lie));
    let outcomes =
        run("cortex-a72", commands.each_ref().map(|command| (&**command, guest.clone())));
    for (outcome, (lie, cause)) in outcomes.iter().zip(lies) {
        assert!(outcome.console.contains(cause), "{lie}: {outcome:?}");
        let is_in_request = ["wrong-request", "no-status", "silence"].contains(&lie);
        let expected = if is_in_request { Cause::InstanceDiskUnusable } else { Cause::DiskFailed };
        assert_eq!(outcome.cause(), expected, "{lie}");
        assert_eq!(outcome.field("failure port"), format!("[{}]", Reason::InternalError));
    }
}
