//! The two ways out of the firmware: the jump into the guest, and a reset. Both first wipe the
//! firmware's secrets. That is done in assembly, because the wipe clears the stack too.

use core::arch::global_asm;

use aarch64_cpu::registers::{TPIDR_EL1, Writeable};
use pvmfw_core::Plan;

use super::{SCTLR_OFF, stage};

global_asm!(
    include_str!("exit.S"),
    IMAGE_END = const linker::IMAGE.end,
    SCRATCH_START = const linker::SCRATCH.start,
    SCRATCH_END = const linker::SCRATCH.end,
    LARGE_STACK_START = const linker::LARGE_STACK.start,
    BOUNCE_END = const linker::BOUNCE.end,
    FAULT_STACK_START = const linker::FAULT_STACK.start,
    FAULT_STACK_END = const linker::FAULT_STACK.end,
    STACK_START = const linker::STACK.start,
    TABLES_START = const linker::PAGE_TABLES.start,
    TABLES_END = const linker::PAGE_TABLES.end,
    SCTLR_OFF = const SCTLR_OFF,
    WIPING = const stage::WIPING,
    SYSTEM_RESET = const smccc::psci::PSCI_SYSTEM_RESET,
);

unsafe extern "C" {
    /// Wipes everything, the guest's handover too, and resets the VM.
    pub safe fn wipe_and_reset() -> !;

    fn leave(tree: u64, entry: u64, pages_end: u64) -> !;
}

/// Wipes everything but the guest's pages, and starts the guest as the arm64 boot protocol says.
pub fn wipe_and_jump(plan: &Plan<'_>) -> ! {
    let last = plan.blobs.last().map_or(&plan.handover_pages, |(page, _)| page);
    // SAFETY: No Rust code runs again. Only `pvmfw_core` makes a plan, with a verified entry point.
    unsafe { leave(plan.tree_address, plan.entry, last.end) }
}

/// Marks the start of a report, so that a fault within it goes straight to the wipe.
pub fn begin_report() {
    TPIDR_EL1.set(stage::REPORTING);
}
