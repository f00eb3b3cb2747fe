.section .head, "ax"
.global guest_entry
// The header of an arm64 Image, which crosvm demands: little-endian, 4 KiB pages, anywhere in RAM.
guest_entry:
    b       1f
    .word   0
    .quad   0, running_size, 0xa, 0, 0, 0
    .ascii  "ARM\x64"
    .word   0

// Fills in an `Entry` at the top of the stack, without losing a register on the way.
1:  msr     tpidr_el0, x0
    mrs     x0, cntvct_el0
    msr     tpidrro_el0, x0
    ldr     x0, =stack_top - {ENTRY_SIZE}
    .irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30
    str     x\n, [x0, #8 * \n]
    .endr
    mrs     x1, tpidr_el0
    str     x1, [x0]
    mov     x1, sp
    str     x1, [x0, #8 * 31]

    mov     x1, #3 << 20
    msr     cpacr_el1, x1
    isb
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    str     q\n, [x0, #256 + 16 * \n]
    .endr

    add     x5, x0, #768
    mrs     x1, tpidrro_el0
    mrs     x2, sctlr_el1
    mrs     x3, daif
    mrs     x4, currentel
    stp     x1, x2, [x5]
    stp     x3, x4, [x5, #16]

    mov     sp, x0
    b       {run}

.ltorg
