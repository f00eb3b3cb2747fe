//! The tool's commands that start a VM.

use std::fs;
use std::process::{Command, Output, Stdio};

use crosvm_tests::{debian_kernel, tool};
use test_support::vector_path;

use crate::vm;

fn run(command: &mut Command) -> (Option<i32>, String, String) {
    let Output { status, stdout, stderr } = command.stdin(Stdio::null()).output().unwrap();
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

fn assert_demo(arguments: &[&std::ffi::OsStr], hello: &str) {
    let (status, output, errors) =
        run(Command::new("timeout").args(["600", tool!(), "demo"]).args(arguments));
    assert_eq!(status, Some(0), "{output}{errors}");
    let story = [
        hello,
        "guest: DICE handover at 0x7fe00000, 4096 bytes",
        "guest: avf,strict-boot is set",
        "guest: /demo/greeting is \"hello from the packed overlay\"",
        "the kernel does not match its signed digest",
        "PVM_FIRMWARE_PAYLOAD_VERIFICATION_FAILED",
    ];
    story.iter().fold(&*output, |rest, line| rest.split_once(line).expect(&output).1);
    assert_eq!(output.matches(hello).count(), 1);
    assert!(!errors.contains("warning:"), "{errors}");
}

#[test]
fn the_demo_boots_its_own_guest_and_can_leave_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let keep = folder.path().join("a, b");
    assert_demo(&["--keep".as_ref(), keep.as_ref()], "guest: hello from bare metal");
    let (status, _, errors) = run(Command::new(tool!()).args(["demo", "--keep"]).arg(&keep));
    assert!(status == Some(1) && errors.contains("is not empty"), "{errors}");

    let (image, kernel) = (keep.join("pvmfw.img"), keep.join("kernel.signed"));
    let (status, output, _) =
        run(Command::new(tool!()).args(["run", "--image"]).arg(image).arg("--kernel").arg(kernel));
    assert!(status == Some(0) && output.contains("hello from bare metal"), "{output}");
}

#[test]
fn the_demo_boots_linux() {
    assert_demo(
        &["--kernel".as_ref(), debian_kernel().join("Image").as_ref()],
        "guest: hello from Linux user space",
    );
}

#[test]
fn pack_and_run_give_the_reference_handover() {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("image");
    let mut pack = Command::new(tool!());
    pack.current_dir(vector_path("")).args([
        "pack",
        "--platform",
        "qemu-virt",
        "--avb-key",
        "keys/rsa4096.pem",
        "--allow=published-key",
    ]);
    test_support::output(pack.args(["--bcc", "dice/ed25519-normal.bcc", "-o"]).arg(&image));

    let mut vm = vm().without_host_overlays();
    (vm.binary, vm.config) = (fs::read(image).unwrap(), vec![]);
    let id = hex::encode((0..64).collect::<Vec<u8>>());
    let outcome =
        vm.arguments(&["--instance-id", &id, "--defer-rollback-protection"]).run().booted();
    assert!(outcome.handover().starts_with(&test_support::vector("guest/sha256-rsa4096.next.bcc")));
}

#[test]
fn run_leaves_judging_to_the_firmware() {
    let mut vm = vm();
    vm.kernel.clear();
    vm.run().refused(pvmfw_core::Reason::InvalidPayload, "empty");
}

#[test]
fn run_names_what_keeps_it_from_starting() {
    let crosvm = vm().slot(pvmfw_core::Platform::Crosvm, &[]);
    let mut small = vm().guest(&vec![1; 8 << 20], None);
    small.memory = 8;
    for (vm, message) in [
        (crosvm, "it is for crosvm; for this VMM, pack it with --platform qemu-virt"),
        (vm().arguments(&["--cpu", "z80"]), "z80"),
        (vm().arguments(&["--disk", "no-such-disk"]), "no-such-disk"),
        (vm().qemu("-no-such-flag"), "no-such-flag"),
        (small, "need --memory 11 or more"),
    ] {
        let outcome = vm.run();
        assert_eq!((outcome.status, &*outcome.console), (Some(1), ""));
        assert!(
            outcome.errors.contains(message) && !outcome.errors.contains("PVM_FIRMWARE_"),
            "{}",
            outcome.errors
        );
    }
    let (status, _, errors) = run(Command::new(tool!()).arg("demo").env("PATH", "/nowhere"));
    assert!(status == Some(1) && errors.contains("qemu-system-arm"), "{errors}");
}

#[test]
fn run_gives_the_firmware_s_code_in_its_json() {
    let mut vm = vm().arguments(&["--json"]);
    vm.kernel[100] ^= 1;
    let facts: serde_json::Value = serde_json::from_str(&vm.run().console).unwrap();
    assert_eq!([&facts["ending"], &facts["code"]], ["refused", "kernel-digest"]);
}

#[test]
fn run_prints_its_json_after_a_timeout() {
    // With -S, QEMU waits for a debugger.
    let outcome = vm().arguments(&["--json", "--timeout", "1"]).qemu("-S").run();
    let facts: serde_json::Value = serde_json::from_str(&outcome.console).unwrap();
    assert_eq!((outcome.status, &facts["ending"]), (Some(1), &"timeout".into()));
}
