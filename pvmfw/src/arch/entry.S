.section .head, "ax"
.global entry
entry:
    b       first

// The slot, with no key and platform 0. `pvmfw_core::Slot` has the layout.
.org {SLOT_OFFSET}
    .quad   {SLOT_MAGIC}
    .word   {SLOT_VERSION}
    .word   binary_size
platform:
.org {FEATURES_OFFSET}
    .word   {FEATURES}
.org {SLOT_OFFSET} + {SLOT_SIZE}

// The host chooses where we are loaded. Until that is checked, every address is relative to the
// program counter. The vectors come first: otherwise a fault would jump to wherever VBAR points,
// and the host may have put code there.
first:
    msr     daifset, #0xf
    msr     spsel, #1
    msr     tpidr_el1, xzr
    adr     x9, vectors
    tst     x9, #0x7ff
    b.ne    reset
    msr     vbar_el1, x9
    isb

    adr     x9, entry
    mov     x10, #{IMAGE}
    mrs     x11, currentel
    cmp     x9, x10
    ccmp    x11, #1 << 2, #0, eq
    b.ne    misplaced

    ldr     x9, ={SCTLR_OFF}
    msr     sctlr_el1, x9
    // The compiler uses the SIMD registers anywhere.
    mov     x9, #3 << 20
    msr     cpacr_el1, x9
    mov     x9, #{BOOTING}
    msr     tpidr_el1, x9
    isb
    mov     x19, x0

    // These are written with the caches off. A dirty line must not land on top of them later.
    ldr     x0, ={FAULT_STACK_START}
    ldr     x1, ={TABLES_END}
    bl      flush_range

    // Copy .data, and clear .bss and the page tables behind it.
    ldr     x0, =data_start
    ldr     x1, =data_end
    ldr     x2, =data_load
1:  ldp     x3, x4, [x2], #16
    stp     x3, x4, [x0], #16
    cmp     x0, x1
    b.lo    1b
    ldr     x1, ={TABLES_END}
2:  stp     xzr, xzr, [x0], #16
    cmp     x0, x1
    b.lo    2b

    ldr     x9, ={STACK_END}
    mov     sp, x9
    mov     x0, x19
    b       {start}

// The firmware is at another address or level than its own. This says so, and resets. It writes to
// nothing but the console.
misplaced:
    ldr     w9, platform
    cmp     x9, #{PLATFORMS}
    b.hs    reset
    adr     x10, {consoles}
    ldr     x10, [x10, x9, lsl #3]
    adr     x9, misplaced_message
1:  ldrb    w11, [x9], #1
    cbz     w11, reset
    strb    w11, [x10]
    b       1b

misplaced_message:
    .ascii  "pvmfw: code: wrong-entry\r\n"
    .ascii  "pvmfw: refused: the firmware must be entered at its link address, at EL1\r\n"
    .asciz  "PVM_FIRMWARE_INTERNAL_ERROR\r\n"
.balign 4

// No exception returns. The first is reported, on a stack of its own, since the main stack may have
// overflowed. An exception during a report goes on to the wipe, and any other resets.
fault:
    mrs     x9, tpidr_el1
    cmp     x9, #{REPORTING}
    b.eq    wipe_and_reset
    cmp     x9, #{BOOTING}
    b.ne    reset
    mov     x9, #{REPORTING}
    msr     tpidr_el1, x9
    ldr     x9, ={FAULT_STACK_END}
    mov     sp, x9
    mrs     x0, esr_el1
    mrs     x1, elr_el1
    mrs     x2, far_el1
    b       {exception}

.ltorg

// Last in the code, where its alignment and that of the constants share their padding.
.section .vectors, "ax"
.balign 0x800
vectors:
.rept 16
    .balign 0x80
    b       fault
.endr
