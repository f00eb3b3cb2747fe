//! The real image under `testing/cache_model`. Where that model has no objection, memory and every
//! cache hold what QEMU's RAM holds, so each look at that RAM here is a look at memory itself.

mod code;

use std::fs;

use config_header::{Entry, ReservedBlob};
use crosvm_tests::firmware::{self, BINARY, HASH_LOOP};
use crosvm_tests::{Outcome, Stub, Vm};
use linker::{GUEST_PAGES, IMAGE, RAM_START, SCRATCH};
use pvmfw_core::Platform;
use pvmfw_core::Reason::{InternalError, InvalidConfigData, InvalidFdt, PayloadVerificationFailed};
use test_support::{repository, vector};

use self::code::{Maintenance, UNDEFINED, address_of};
use crate::disk::{Disk, plain_guest};
use crate::frozen::old_and_new;
use crate::hypervisors::GUNYAH;
use crate::vm;

/// The reports that have no objection.
const JUMP: &str = "jump\n";
const RESET: &str = "reset\n";

/// Runs the boot under the model, and returns the model's report too. The loader has left
/// something in all of scratch.
fn modelled(vm: Vm) -> (Outcome, String) {
    let config = IMAGE.start + config_header::offset_after(BINARY.len() as u32);
    vm.load(SCRATCH.start, &vec![0xee; 2 << 20])
        .run_with_plugin(&format!("config={config},report="))
}

#[track_caller]
fn coherent(vm: Vm, expected: &str) -> Outcome {
    let (outcome, report) = modelled(vm);
    assert_eq!(report, expected, "{}", outcome.console);
    outcome
}

fn patched(mut vm: Vm, address: u64, word: u32) -> Vm {
    code::replace(&mut vm.binary, address, word);
    vm
}

/// The firmware refuses this boot in silence, before it turns the MMU on. `run` would not start
/// such an image, so a stub clears the slot's magic.
fn without_a_slot(vm: Vm) -> Vm {
    let stub = [
        0xd2a0_0002 | (IMAGE.start as u32 >> 16) << 5, // mov x2, #IMAGE
        0xf900_005f | (pvmfw_core::Slot::OFFSET as u32 / 8) << 10, // str xzr, [x2, #OFFSET]
        0xd61f_0040,                                   // br x2
    ];
    vm.load(Stub::ADDRESS, stub.map(u32::to_le_bytes).as_flattened())
        .qemu(&format!("-device loader,cpu-num=0,addr={}", Stub::ADDRESS))
}

/// On Gunyah, the bounce buffers are in RAM that the guest gets and that the wipe does not cover.
fn with_a_pool(vm: Vm, disk: &Disk) -> Vm {
    let mut vm = disk.attach(vm).host(
        r#"reserved-memory { #address-cells = <2>; #size-cells = <2>;
            pool { compatible = "restricted-dma-pool"; reg = <0 0x82000000 0 0x100000>; }; };"#,
    );
    vm.kernel = plain_guest().kernel;
    vm.over_model(GUNYAH)
}

#[test]
fn at_the_jump_memory_itself_holds_the_guest_s_tree_and_handover_and_no_secret() {
    let outcome = coherent(vm(), JUMP).booted();
    vm().check(None).assert_true_of(&outcome);
    assert!(outcome.handover().starts_with(&vector("guest/sha256-rsa4096.next.bcc")));
    assert_eq!(outcome.residue(), [GUEST_PAGES.start]);

    // ML-DSA is verified on a stack in the guest's pages.
    let mut ml_dsa = vm().slot(Platform::QemuVirt, &vector("keys/mldsa87.avbpubkey"));
    ml_dsa.kernel = vector("guest/mldsa87.img");
    let outcome = coherent(ml_dsa, JUMP).booted();
    let mut expected = vector("guest/mldsa87.next.bcc");
    expected.resize(4096, 0);
    assert_eq!((outcome.handover(), outcome.residue()), (expected, vec![GUEST_PAGES.start]));

    let blobs = ReservedBlob::write_all(&[ReservedBlob::new("test_vm", "x,b", b"ours", true)]);
    let mut vm = vm().blobs(&[(Entry::ReservedMemory, &blobs.unwrap())]);
    // It is named test_vm, and has pages of 16 KiB.
    vm.kernel = vector("guest/properties.img");
    let (outcome, blob) = (coherent(vm, JUMP).booted(), GUEST_PAGES.start + 0x4000);
    assert_eq!(outcome.residue(), [GUEST_PAGES.start, blob]);
    assert_eq!(outcome.memory(blob..blob + 5), b"ours\0");
}

#[test]
fn a_retired_key_s_secret_reaches_memory_behind_the_handover_and_nowhere_else() {
    let [_, mut vm] = old_and_new("frozen/slot-2.img");
    vm.kernel = vector("frozen/rotated-1.img");
    let (outcome, mut expected) =
        (coherent(vm.clone(), JUMP).booted(), vector("frozen/rotated-1.next.bcc"));
    expected.resize(4096, 0);
    assert_eq!((outcome.handover(), outcome.residue()), (expected, vec![GUEST_PAGES.start]));

    vm.kernel = vector("frozen/versioned-1.img");
    coherent(vm, RESET).refused(PayloadVerificationFailed, "which is retired");
}

#[test]
fn a_disk_s_bounce_buffers_leave_no_dirty_line() {
    let disks = [Disk::new(), Disk::new()];
    for vm in [disks[0].attach(plain_guest()), with_a_pool(vm(), &disks[1])] {
        assert_eq!(coherent(vm, JUMP).booted().residue(), [GUEST_PAGES.start]);
    }
    assert!(disks.iter().all(|disk| disk.bytes() != Disk::new().bytes()));
}

#[test]
fn after_a_failed_check_memory_itself_holds_no_secret() {
    let (mut damaged, mut forged) = (vm(), vm());
    damaged.config[0] ^= 1;
    forged.kernel = vector("guest/kernel-flipped.img");
    coherent(damaged, RESET).refused(InvalidConfigData, "the magic is");
    coherent(forged, RESET).refused(PayloadVerificationFailed, "signed digest");

    // The last hypercalls may fail when the guest's tree and handover are written already.
    let [call] = code::calls_of("leave")[..] else { panic!("the jump has moved") };
    let late = patched(vm(), call, code::branch(call, address_of("wipe_and_reset")));
    assert_eq!(coherent(late, RESET).residue(), [0u64; 0]);
}

#[test]
fn after_an_exception_memory_itself_holds_no_secret() {
    let missing = vm().enter(Stub::with_tree(RAM_START + (1 << 30)));
    coherent(missing, RESET).refused(InvalidFdt, "the host gave no memory");

    // stp x29, x30, [sp, #-16]!; b .-4
    let mut overflow = vm();
    firmware::patch(&mut overflow.binary, HASH_LOOP, &[0xa9bf_7bfd, 0x17ff_ffff]);
    coherent(overflow.clone(), RESET).refused(InternalError, "exception at");

    let twice = patched(overflow, address_of("pvmfw::failure::refuse"), UNDEFINED);
    let outcome = coherent(twice, RESET);
    assert!(!outcome.console.contains("refused"), "{}", outcome.console);
    assert_eq!(outcome.residue(), [0u64; 0]);
}

#[test]
fn after_a_refusal_before_the_mmu_is_on_memory_itself_holds_no_secret() {
    let outcome = coherent(without_a_slot(vm()), RESET);
    assert_eq!((&*outcome.console, outcome.residue()), ("", vec![]));
    let early = patched(vm(), address_of("pvmfw::arch::entry::start"), UNDEFINED);
    coherent(early, RESET).refused(InternalError, "syndrome 0x2000000");
}

/// Whether the model objects to a firmware without `removed`, in a boot of any kind.
fn is_noticed(removed: &[&Maintenance]) -> bool {
    let vm = removed.iter().fold(vm(), |vm, it| patched(vm, it.address, it.blank));
    modelled(vm.clone()).1 != JUMP
        || modelled(without_a_slot(vm.clone())).1 != RESET
        || modelled(with_a_pool(vm, &Disk::new())).1 != JUMP
}

#[test]
fn the_model_notices_the_removal_of_any_maintenance_that_the_docs_do_not_list() {
    let page = fs::read_to_string(repository("docs/assurance.md")).unwrap();
    let table = page.split_once("| removed unnoticed |").unwrap().1.lines().skip(2);
    let cells = table.map_while(|row| row.split('|').nth(1));
    let listed: Vec<_> = cells.flat_map(|cell| cell.trim().split(", ")).collect();
    let matches = |entry: &str, Maintenance { text, symbol, .. }: &Maintenance| {
        entry == format!("`{text}`") || entry == format!("`{text}` in `{symbol}`")
    };

    let all = code::all_maintenance();
    for entry in &listed {
        assert!(all.iter().any(|it| matches(entry, it)), "the firmware has no {entry}");
    }
    let (unnoticed, needed): (Vec<_>, Vec<_>) =
        all.iter().partition(|it| listed.iter().any(|entry| matches(entry, it)));
    assert!(!is_noticed(&unnoticed), "the docs list too much, or the firmware is at fault");
    for text in ["dc civac", "ic iallu", "tlbi vmalle1", "dsb sy", "bl flush_range"] {
        assert!(needed.iter().any(|it| it.text == text), "the search finds no {text}");
    }
    let unlisted: Vec<_> = needed.into_iter().filter(|it| !is_noticed(&[it])).collect();
    assert!(unlisted.is_empty(), "{unlisted:#x?}");
}
