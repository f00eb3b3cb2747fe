//! What the firmware leaves behind, by each of its doors, and the faults that its MMU catches.

use bcc_handover::Handover;
use crosvm_tests::firmware::{self, HASH_LOOP, POWER_OFF, WIPE};
use crosvm_tests::{Outcome, PROBE, Stub};
use linker::{FAULT_STACK, IMAGE, PAGE_TABLES, RAM_START, SCRATCH, STACK};
use pvmfw_core::Cause;
use pvmfw_core::Reason::InternalError;
use test_support::vector;

use crate::vm;

fn patched(patches: &[(&str, &[u32])]) -> Outcome {
    let mut vm = vm();
    patches.iter().for_each(|(name, code)| firmware::patch(&mut vm.binary, name, code));
    vm.run()
}

#[test]
fn the_guest_finds_its_tree_its_handover_and_nothing_else() {
    let mut vm = vm().guest(PROBE, None);
    // A loader may leave anything in the memory around its config data.
    vm.config
        .resize((IMAGE.end - IMAGE.start) as usize - (vm.image().len() - vm.config.len()), 0xee);
    let tree = vm.tree_address();
    let outcome =
        vm.load(SCRATCH.start, &[0xee; 2 << 20]).enter(Stub::with_tree(tree)).run().booted();
    let handover = outcome.assert_clean_entry(tree);
    assert_eq!(Handover::verify(&handover).unwrap().certificates().len(), 3);
}

#[test]
fn the_kernel_s_unsigned_bytes_and_the_rest_of_the_host_s_tree_are_cleared() {
    let mut vm = vm()
        .guest(&vector("guest/kernel-unsigned.bin"), None)
        .load(RAM_START + 0xf000, &[0xee; 0x2000]);
    vm.kernel[5333..8192].fill(0xee);
    let outcome = vm.run().booted();
    assert_eq!(outcome.memory(RAM_START..RAM_START + 5333), vm.kernel[..5333]);
    assert_eq!(outcome.memory(RAM_START + 5333..RAM_START + 0x1_0000), [0; 0x1_0000 - 5333]);
    assert_eq!(outcome.memory(RAM_START + 0x1_0000..RAM_START + 0x1_1000), [0xee; 0x1000]);
    let end = vm.tree_address() + outcome.tree().to_bytes().unwrap().len() as u64;
    assert_eq!(outcome.memory(end..end + 0x4000), [0; 0x4000]);
}

/// Without this, the other tests could pass by looking in the wrong place.
#[test]
fn without_the_wipe_the_secrets_are_there_to_be_found() {
    let outcome = patched(&[(WIPE, &POWER_OFF)]).booted();
    let parent = vector("dice/ed25519-normal.bcc");
    let secret = Handover::verify(&parent).unwrap().cdi_attest();
    assert!(outcome.memory(IMAGE).windows(32).any(|bytes| bytes == secret));
    for range in [IMAGE, STACK, linker::HEAP] {
        assert!(outcome.residue().iter().any(|page| range.contains(page)));
    }
}

#[test]
fn an_exception_is_a_refusal_with_the_same_wipe() {
    const UNDEFINED: u32 = 0;
    patched(&[(HASH_LOOP, &[UNDEFINED])]).refused(InternalError, "syndrome 0x2000000");
}

#[test]
fn a_stack_overflow_hits_the_guard_page() {
    // stp x29, x30, [sp, #-16]!; b .-4
    let outcome = patched(&[(HASH_LOOP, &[0xa9bf_7bfd, 0x17ff_ffff])]);
    assert_eq!(outcome.cause(), Cause::FirmwareFault);
    outcome.refused(InternalError, &format!("address {:#x}", STACK.start - 16));
}

#[test]
fn code_cannot_be_written_and_data_cannot_be_run() {
    // adr x0, .; str x0, [x0]
    patched(&[(HASH_LOOP, &[0x1000_0000, 0xf900_0000])])
        .refused(InternalError, "syndrome 0x9600004f");
    // mov x0, sp; br x0
    patched(&[(HASH_LOOP, &[0x9100_03e0, 0xd61f_0000])])
        .refused(InternalError, "syndrome 0x8600000f");
}

#[test]
fn a_guest_that_faults_at_once_is_reset_and_not_refused() {
    let outcome = vm().guest(&[0; 64], None).arguments(&["--allow", "cannot-run"]).run();
    assert_eq!(outcome.status, Some(1));
    assert!(
        outcome.console.ends_with("the guest is verified\n")
            && outcome.errors.contains("was reset"),
        "{outcome:?}"
    );
}

/// The last-level descriptors under the table at `address`, with the first address of each.
fn leaves(outcome: &Outcome, table: u64, base: u64, shift: u32) -> Vec<(u64, u64)> {
    let bytes = outcome.memory(table..table + 4096);
    let entries = (0..)
        .zip(bytes.as_chunks().0)
        .map(|(index, entry)| (base + (index << shift), u64::from_le_bytes(*entry)));
    let expand = |(address, entry): (u64, u64)| match entry & 3 {
        3 if shift > 12 => leaves(outcome, entry & 0xffff_ffff_f000, address, shift - 9),
        1 | 3 => vec![(address, entry)],
        _ => vec![],
    };
    entries.flat_map(expand).collect()
}

#[test]
fn the_page_tables_map_only_what_is_needed_and_nothing_both_writable_and_executable() {
    const READ_ONLY: u64 = 1 << 7;
    const NEVER_EXECUTE: u64 = 1 << 53;
    const CACHED: u64 = 1 << 2;
    let outcome = patched(&[(WIPE, &POWER_OFF)]).booted();
    let pages = leaves(&outcome, PAGE_TABLES.start, 0, 30);
    for &(address, entry) in &pages {
        let in_binary =
            (IMAGE.start..IMAGE.start + firmware::BINARY.len() as u64).contains(&address);
        assert_eq!(entry & READ_ONLY != 0, in_binary, "{address:#x}");
        assert!(in_binary || entry & NEVER_EXECUTE != 0, "{address:#x}");
        assert_eq!(entry & CACHED == 0, address == 0x900_0000, "{address:#x}");
        assert!(![FAULT_STACK.start - 4096, STACK.start - 4096].contains(&address));
    }
    // The console, the firmware without its guards, the kernel and the tree.
    assert_eq!(pages.len(), 1 + 1022 + 19 + 2);
}
