.section .text.exit, "ax"

.global wipe_and_reset
wipe_and_reset:
    mov     x0, #0
    mov     x1, #0
    ldr     x2, ={SCRATCH_START}

// x0: the guest's tree. x1: its entry point, or 0 to reset. x2: the end of the pages to spare.
// The MMU may be on or off.
.global leave
leave:
    mov     x9, #{WIPING}
    msr     tpidr_el1, x9
    mov     x19, x0
    mov     x20, x1
    mov     x21, x2

    // If the MMU was never on, the zeroes go past the caches. A dirty line that the loader left
    // must not land on top of them later.
    mrs     x9, sctlr_el1
    tbnz    x9, #0, 1f
    ldr     x0, =config_start
    ldr     x1, ={SCRATCH_END}
    bl      flush_range
1:
    // All of scratch but the guard pages, which are not mapped, and the page tables in use.
    ldr     x0, ={LARGE_STACK_START}
    cmp     x21, x0
    csel    x0, x21, x0, hi
    ldr     x1, ={BOUNCE_END}
    bl      zero_range
    ldr     x0, ={FAULT_STACK_START}
    ldr     x1, ={FAULT_STACK_END}
    bl      zero_range
    ldr     x0, ={STACK_START}
    ldr     x1, ={TABLES_START}
    bl      zero_range
    ldr     x0, ={TABLES_END}
    ldr     x1, ={SCRATCH_END}
    bl      zero_range
    // All that could be config data. A damaged header does not say where its secrets end.
    ldr     x0, =config_start
    ldr     x1, ={IMAGE_END}
    bl      zero_range

    dsb     sy
    ldr     x9, ={SCTLR_OFF}
    msr     sctlr_el1, x9
    isb

    // The guest starts with its caches off, and would read the old secrets from memory.
    ldr     x0, =config_start
    ldr     x1, ={SCRATCH_END}
    bl      flush_range
    // The guard pages and the page tables, which can be cleared only with the MMU off. After a jump
    // the first guard page is the guest's, and its range here is empty.
    mov     x0, x21
    ldr     x1, ={LARGE_STACK_START}
    bl      zero_range
    ldr     x0, ={BOUNCE_END}
    ldr     x1, ={FAULT_STACK_START}
    bl      zero_range
    ldr     x0, ={FAULT_STACK_END}
    ldr     x1, ={STACK_START}
    bl      zero_range
    ldr     x0, ={TABLES_START}
    ldr     x1, ={TABLES_END}
    bl      zero_range
    // Those zeroes went past the caches, where a guest could still find a line with the old bytes.
    mov     x0, x21
    ldr     x1, ={TABLES_END}
    bl      flush_range

clear_cpu:
    .irp register, ttbr0_el1, tcr_el1, mair_el1, sp_el0, fpsr, fpcr, esr_el1, far_el1
    msr     \register, xzr
    .endr
    isb
    tlbi    vmalle1
    ic      iallu
    dsb     sy
    isb

    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    movi    v\n\().2d, #0
    .endr
    msr     cpacr_el1, xzr

    // An exception return needs no register for its target. EL1h, with every interrupt masked.
    cmp     x20, #0
    msr     elr_el1, x20
    mov     x9, #0x3c5
    msr     spsr_el1, x9
    mov     x0, x19
    .irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30
    mov     x\n, #0
    .endr
    mov     sp, x1
    // VBAR stays ours, so a guest that faults before it has vectors of its own is reset.
    msr     tpidr_el1, xzr
    b.eq    reset
    eret
    // Stops speculation past the return.
    dsb     nsh
    isb

// Resets the VM. This uses no memory, so that it works wherever we are loaded. If the host ignores
// the call, the CPU waits for ever.
.global reset
reset:
    movz    x0, #{SYSTEM_RESET} >> 16, lsl #16
    movk    x0, #{SYSTEM_RESET} & 0xffff
    mrs     x1, currentel
    cmp     x1, #1 << 2
    b.ne    1f
    hvc     #0
    b       2f
1:  smc     #0
2:  wfi
    b       2b

// Clears x0..x1, which are multiples of 256. `dc zva` would fault with the MMU off.
zero_range:
    movi    v0.2d, #0
    b       2f
1:  .irp offset, 32, 64, 96, 128, 160, 192, 224
    stp     q0, q0, [x0, #\offset]
    .endr
    stp     q0, q0, [x0], #256
2:  cmp     x0, x1
    b.lo    1b
    ret

.ltorg
