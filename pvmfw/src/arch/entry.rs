//! From the first instruction to `boot`, and from an exception to its report.

use core::arch::global_asm;

use pvmfw_core::{Platform, Slot};

use super::mmu::Mmu;
use super::{Memory, SCTLR_OFF, heap, image, stage};
use crate::failure;

/// Each platform's console, for the refusals that come before there is a stack.
static CONSOLES: [u64; Platform::ALL.len()] = {
    let mut consoles = [0; Platform::ALL.len()];
    let mut index = 0;
    while index < consoles.len() {
        consoles[index] = Platform::ALL[index].console();
        index += 1;
    }
    consoles
};

global_asm!(
    include_str!("entry.S"),
    SLOT_OFFSET = const Slot::OFFSET,
    SLOT_SIZE = const Slot::SIZE,
    SLOT_MAGIC = const Slot::MAGIC,
    SLOT_VERSION = const Slot::VERSION,
    FEATURES_OFFSET = const Slot::FEATURES_OFFSET,
    FEATURES = const Slot::FEATURES,
    PLATFORMS = const Platform::ALL.len(),
    IMAGE = const linker::IMAGE.start,
    FAULT_STACK_START = const linker::FAULT_STACK.start,
    FAULT_STACK_END = const linker::FAULT_STACK.end,
    STACK_END = const linker::STACK.end,
    TABLES_END = const linker::PAGE_TABLES.end,
    SCTLR_OFF = const SCTLR_OFF,
    BOOTING = const stage::BOOTING,
    REPORTING = const stage::REPORTING,
    consoles = sym CONSOLES,
    start = sym start,
    exception = sym exception,
);

/// The first Rust code. It starts with the MMU off, where an atomic update may fault. So it turns
/// the MMU on before it sets up the heap, which has a lock.
extern "C" fn start(tree_address: u64) -> ! {
    // Without a slot there is no platform, and so no console to report on.
    let Ok(slot) = Slot::read(image::binary()) else { super::wipe_and_reset() };
    // SAFETY: This is the only call, and the entry code has prepared what it asks for.
    let mmu = unsafe { Mmu::enable(slot.platform) };
    let mmu = mmu.unwrap_or_else(|error| failure::fault(format_args!("{error}")));
    let memory = Memory::new(mmu);
    // SAFETY: This is the only call, and the MMU is on.
    unsafe { heap::init() };

    let Err(refusal) = crate::boot(&slot, tree_address, memory);
    failure::refuse(refusal.reason(), refusal.cause(), format_args!("{refusal}"))
}

extern "C" fn exception(syndrome: u64, pc: u64, address: u64) -> ! {
    failure::exception(syndrome, pc, address)
}
