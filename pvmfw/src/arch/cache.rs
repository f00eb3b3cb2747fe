//! Cache maintenance by address, to the point of coherency.

use core::arch::global_asm;
use core::ops::Range;

// Uses no stack, and changes only x0, x2, x3 and the flags.
global_asm!(
    ".section .text.flush_range, \"ax\"",
    ".global flush_range",
    "flush_range:",
    // CTR_EL0.DminLine is the log2 of a count of words.
    "    mrs     x3, ctr_el0",
    "    ubfx    x3, x3, #16, #4",
    "    mov     x2, #4",
    "    lsl     x2, x2, x3",
    "    sub     x3, x2, #1",
    "    bic     x0, x0, x3",
    "    dsb     sy",
    "1:  dc      civac, x0",
    "    add     x0, x0, x2",
    "    cmp     x0, x1",
    "    b.lo    1b",
    "    dsb     sy",
    "    ret",
);

unsafe extern "C" {
    /// Cleaning and invalidating loses no data. An unmapped address faults, which is a refusal.
    safe fn flush_range(start: u64, end: u64);
}

/// Writes `range` out to memory, where a guest with its caches off will find it.
pub fn flush(range: Range<u64>) {
    flush_range(range.start, range.end);
}
