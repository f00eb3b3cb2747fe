//! Leaving UEFI for Linux, by the arm64 boot protocol. The kernel's own EFI stub never runs, so no
//! code of the system's sees the firmware's services.

use core::arch::naked_asm;

use loader_core::bl2::Plan;
use uefi::boot;

use super::memory::clean_cache;

/// Starts the kernel of `plan`.
pub fn start_linux(plan: &Plan) -> ! {
    const JUMP_SIZE: u64 = 512;
    // SAFETY: From here on nothing allocates, prints or uses a protocol.
    core::mem::forget(unsafe { boot::exit_boot_services(None) });
    let code = jump as *const () as u64;
    for range in [&plan.kernel, &plan.tree, &plan.initrd, &plan.pvmfw, &(code..code + JUMP_SIZE)] {
        clean_cache(range.clone());
    }
    // SAFETY: The plan has a kernel and its tree, and all of it is in memory.
    unsafe { jump(plan.tree.start, plan.kernel.start) }
}

/// Turns the MMU and the data cache off at EL1 or EL2, and enters `kernel`.
///
/// # Safety
///
/// This code is mapped one to one, and it and all that the kernel reads have been cleaned.
#[unsafe(naked)]
unsafe extern "C" fn jump(tree: u64, kernel: u64) -> ! {
    naked_asm!(
        "msr daifset, #0xf",
        "mov x4, x1",
        "mov x3, #5",
        "mrs x1, CurrentEL",
        "cmp x1, #8",
        "b.eq 2f",
        "mrs x2, sctlr_el1",
        "bic x2, x2, x3",
        "msr sctlr_el1, x2",
        "b 3f",
        "2: mrs x2, sctlr_el2",
        "bic x2, x2, x3",
        "msr sctlr_el2, x2",
        "3: isb",
        "ic iallu",
        "dsb sy",
        "isb",
        "mov x1, xzr",
        "mov x2, xzr",
        "mov x3, xzr",
        "br x4",
    )
}
