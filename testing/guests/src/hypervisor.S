// x0: the firmware's x0. x1: its entry point. x2: the stage 2 table. x3: kept for `on_trap`.
.global start_vm
start_vm:
    msr     tpidr_el2, x3
    adr     x9, el2_vectors
    msr     vbar_el2, x9
    msr     vttbr_el2, x2
    ldr     x9, ={VTCR}
    msr     vtcr_el2, x9
    ldr     x9, ={HCR}
    msr     hcr_el2, x9
    mov     x9, #0x3c5
    msr     spsr_el2, x9
    msr     elr_el2, x1
    isb
    eret

// Hands x0 to x6 to `on_trap` to change, and keeps every register that it may clobber.
trap:
    sub     sp, sp, #768
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,30
    str     x\n, [sp, #8 * \n]
    .endr
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    str     q\n, [sp, #256 + 16 * \n]
    .endr
    mov     x0, sp
    mrs     x1, tpidr_el2
    mrs     x2, esr_el2
    bl      {on_trap}
    // The stage 2 table may have changed.
    dsb     sy
    tlbi    vmalls12e1
    dsb     sy
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    ldr     q\n, [sp, #256 + 16 * \n]
    .endr
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,30
    ldr     x\n, [sp, #8 * \n]
    .endr
    add     sp, sp, #768
    eret

.ltorg

.balign 0x800
el2_vectors:
.rept 16
    .balign 0x80
    b       trap
.endr
