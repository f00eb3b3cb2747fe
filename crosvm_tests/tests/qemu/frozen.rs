//! Files that earlier versions wrote. They must go on giving the same secrets, so a failure here
//! is never cured by making them again.

use std::fs;
use std::process::Command;

use bcc_handover::Handover;
use config_header::Entry;
use crosvm_tests::{Vm, tool};
use pvmfw_core::{Cause, Slot};
use test_support::{vector, vector_path};

use crate::disk::{Disk, plain_guest};
use crate::vm;

/// The image as it was packed, and its slot and config data around today's firmware.
pub fn old_and_new(name: &str) -> [Vm; 2] {
    let image = vector(name);
    let config = config_header::offset_after(Slot::binary_size(&image).unwrap()) as usize;
    let (mut old, mut new) = (vm(), vm());
    Slot::read(&image).unwrap().write(&mut new.binary).unwrap();
    new.config = image[config..].to_vec();
    (old.binary, old.config) = (image, vec![]);
    [old.arguments(&["--allow", "old-firmware"]), new]
}

#[test]
fn an_updatable_guest_gets_the_same_secrets() {
    let mut vm = vm();
    vm.kernel = vector("frozen/versioned-1.img");
    let outcome = vm.run_as_checked().booted();
    assert!(outcome.handover().starts_with(&vector("frozen/versioned-1.next.bcc")));
}

#[test]
fn a_chain_on_each_curve_gets_the_same_certificate() {
    for curve in ["p256", "p384"] {
        let mut vm = vm().blobs(&[(Entry::Handover, &vector(&format!("dice/{curve}-normal.bcc")))]);
        vm.kernel = vector("frozen/versioned-1.img");
        let outcome = vm.run_as_checked().booted();
        assert!(outcome.handover().starts_with(&vector(&format!("frozen/{curve}-1.next.bcc"))));
    }
}

#[test]
fn an_image_of_each_config_version_gives_the_same_secrets() {
    for minor in 0..=4 {
        // From 1.4 a policy fixes the guest's index, so it is no longer deferred.
        let expected = vector(if minor < 4 {
            "guest/properties.next.bcc"
        } else {
            "frozen/image-1.4.next.bcc"
        });
        for vm in old_and_new(&format!("frozen/image-1.{minor}.img")) {
            let mut vm = vm.host("avf { vouched = <7>; }; dev { reg = <0 0x1000 0 0x10>; };");
            vm.kernel = vector("guest/properties.img");
            let outcome = vm.run_as_checked().booted();
            assert!(outcome.handover().starts_with(&expected), "1.{minor}");

            let tree = outcome.tree();
            let effects = [
                tree.node("/frozen").is_some(),
                outcome.console.contains("/dev is dropped"),
                tree.node("/avf").unwrap().property("vouched").is_some(),
                outcome.memory(0x7fe0_4000..0x7fe0_4006) == b"a blob",
                tree.node("/avf/untrusted")
                    .unwrap()
                    .property("defer-rollback-protection")
                    .is_none(),
            ];
            assert_eq!(effects, [0, 1, 2, 3, 4].map(|since| minor >= since), "1.{minor}");
        }
    }
}

#[test]
fn an_image_of_slot_version_2_gives_the_same_secrets_and_refuses_the_same_guests() {
    let [before, after] =
        ["versioned", "rotated"].map(|name| vector(&format!("frozen/{name}-1.next.bcc")));
    let [before_seal, retired_seal] = [
        Handover::verify(&before).unwrap().cdi_seal(),
        Handover::verify(&after).unwrap().retired_seals()[0].1,
    ];
    assert_eq!(retired_seal, before_seal);
    for mut vm in old_and_new("frozen/slot-2.img") {
        vm.kernel = vector("frozen/rotated-1.img");
        let pages = vm.run_as_checked().booted().handover();
        assert!(pages.strip_prefix(&after[..]).unwrap().iter().all(|&byte| byte == 0));
        for (guest, cause) in
            [("versioned", Cause::KeyRetired), ("revoked", Cause::RollbackTooLowForName)]
        {
            vm.kernel = vector(&format!("frozen/{guest}-1.img"));
            assert_eq!(vm.run_as_checked().cause(), cause);
        }
    }
}

#[test]
fn the_extra_key_of_a_1_4_image_signs_guests() {
    for minor in [3, 4] {
        let [_, mut vm] = old_and_new(&format!("frozen/image-1.{minor}.img"));
        vm.kernel = vector("guest/sha256-rsa2048.img");
        match minor {
            3 => drop(
                vm.run().refused(pvmfw_core::Reason::PayloadVerificationFailed, "signed by key"),
            ),
            _ => assert!(
                vm.run().booted().handover().starts_with(&vector("guest/sha256-rsa2048.next.bcc"))
            ),
        }
    }
}

#[test]
fn the_tool_packs_an_old_image_s_firmware_afresh() {
    let output = tempfile::NamedTempFile::new().unwrap();
    let inputs = ["frozen/image-1.4.img", "dice/ed25519-normal.bcc"].map(vector_path);
    let mut pack = Command::new(tool!());
    pack.arg("pack").arg(output.path()).args(inputs);
    // The old image's config data is left out on purpose.
    let allowed = ["published-key", "old-firmware", "drops-setting"];
    test_support::output(pack.args(allowed.map(|code| format!("--allow={code}"))));
    let mut vm = vm();
    (vm.binary, vm.config) = (fs::read(&output).unwrap(), vec![]);
    let slot = Slot::read(&vm.binary).unwrap();
    assert_eq!((slot.min_rollback_index, slot.rkp_rollback_index), (1, Some(2)));
    assert!(vm.run().booted().handover().starts_with(&vector("guest/sha256-rsa4096.next.bcc")));
}

#[test]
fn an_instance_disk_of_version_1_gives_the_same_secrets() {
    let disk = Disk::with(&vector("frozen/instance-1.img"));
    let outcome = disk.attach(plain_guest()).run_as_checked().booted();
    assert!(outcome.handover().starts_with(&vector("frozen/instance-1.next.bcc")));
}
