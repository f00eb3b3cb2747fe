//! Signed guests, and the secrets that they get.

use bcc_handover::Handover;
use crosvm_tests::{Vm, sign};
use pvmfw_core::{Cause, Platform, Reason, Slot};
use test_support::{guest_cases, vector};

use crate::vm;

#[test]
fn every_vector_gives_its_verdict_and_its_handover() {
    for case in guest_cases() {
        println!("{}", case.name);
        let mut vm: Vm = vm().slot(Platform::QemuVirt, &case.trusted_key);
        (vm.kernel, vm.initrd) = (case.kernel, case.initrd);
        if let Some(&reason) = Reason::ALL.iter().find(|reason| reason.as_str() == case.expect) {
            vm.run_as_checked().refused(reason, "");
            continue;
        }
        let outcome = vm.run_as_checked().booted();
        let pages = outcome.handover();
        assert_eq!(Handover::verify(&pages).unwrap().is_debug(), case.debuggable);
        if let Some(mut expected) = case.next_handover {
            expected.resize(pages.len(), 0);
            assert_eq!(pages, expected);
        }
        assert_eq!(pages.len(), if case.name == "properties" { 16384 } else { 4096 });
    }
}

#[test]
fn a_fresh_instance_gets_new_secrets_and_seeds_at_each_boot() {
    let mut vm = vm().host("chosen { kaslr-seed = <1 1>; };");
    vm.kernel = vector("guest/fresh-instance.img");
    let [first, second] = [(); 2].map(|()| {
        let outcome = vm.run().booted();
        let (pages, tree) = (outcome.handover(), outcome.tree());
        let (handover, chosen) = (Handover::verify(&pages).unwrap(), tree.node("/chosen").unwrap());
        assert!(chosen.property("avf,new-instance").is_some());
        let seed = |name| chosen.property(name).unwrap();
        [handover.cdi_attest(), handover.cdi_seal(), seed("kaslr-seed"), seed("rng-seed")]
            .map(Vec::from)
    });
    assert!(first.iter().zip(&second).all(|(first, second)| first != second));
}

#[test]
fn without_entropy_nothing_boots() {
    let outcome = vm().arguments(&["--cpu", "cortex-a72"]).run();
    assert_eq!(outcome.refused(Reason::InternalError, "no entropy").cause(), Cause::NoEntropy);
}

fn with_property(key: &str, value: &str, rollback_index: u64) -> Vm {
    let mut vm = vm();
    vm.kernel = sign(&vector("guest/kernel-unsigned.bin"), avb::HashAlgorithm::Sha256, |vbmeta| {
        vbmeta.property(key, value.as_bytes()).rollback_index(rollback_index)
    });
    vm
}

#[test]
fn the_slot_s_rollback_indexes_are_enforced() {
    let run = |name, index| {
        let (mut vm, key) =
            (with_property("com.android.virt.name", name, index), vector("keys/rsa4096.avbpubkey"));
        let mut slot = Slot::new(Platform::QemuVirt, &key);
        (slot.min_rollback_index, slot.rkp_rollback_index) = (3, Some(5));
        slot.write(&mut vm.binary).unwrap();
        vm.run_as_checked()
    };
    run("any", 2).refused(Reason::InvalidPayload, "below the minimum");
    run("any", 3).booted();
    run("rkp_vm", 6).refused(Reason::InvalidPayload, "fixed at 5");
    assert_eq!(run("rkp_vm", 5).booted().handover(), run("rkp_vm", 5).booted().handover());
}

#[test]
fn a_guest_gets_its_signed_memory_or_does_not_start() {
    // Of the VM's 64 MiB, its CPU takes one.
    let outcome = with_property("pvmfw.memory", "64", 0).run_as_checked();
    let cause = "the initrd needs 64 MiB, and the guest would have 63";
    assert_eq!(outcome.refused(Reason::InvalidFdt, cause).cause(), Cause::MemoryTooSmall);
}

#[test]
fn a_guest_with_64_kib_pages_gets_a_whole_clean_page() {
    let vm = with_property("com.android.virt.page_size", "64", 0);
    let pages = vm.load(linker::SCRATCH.start, &[0xee; 1 << 17]).run().booted().handover();
    let size = Handover::verify(&pages).unwrap().size();
    assert_eq!(pages[size..], vec![0; 65536 - size]);
}
