// v0 - v3    the last 16 words of the message schedule
// v16, v17   message plus constants
// v20, v21   the next 8 words
// v28, v29   zero, and a temporary

// Four new words. The last two depend on the first two, and the sigma of zero is zero.
.macro extend new, w0, w4, w8, w12
    ext     v29.16b, \w0\().16b, \w4\().16b, #4
    ext     \new\().16b, \w8\().16b, \w12\().16b, #4
    add     \new\().4s, \new\().4s, \w0\().4s
    sigma   4s, 32, \new, v29, 7, 18, 3
    ext     v29.16b, \w12\().16b, v28.16b, #8
    sigma   4s, 32, \new, v29, 17, 19, 10
    ext     v29.16b, v28.16b, \new\().16b, #8
    sigma   4s, 32, \new, v29, 17, 19, 10
.endm

    movi    v28.16b, #0
    ldp     w4, w5, [x0]
    ldp     w6, w7, [x0, #8]
    ldp     w8, w9, [x0, #16]
    ldp     w10, w11, [x0, #24]

2:  ld1     {{v0.16b - v3.16b}}, [x1], #64
    .irp w, 0, 1, 2, 3
    rev32   v\w\().16b, v\w\().16b
    .endr
    eor     w13, w5, w6
    mov     x16, #0xff

3:  ld1     {{v16.4s, v17.4s}}, [x3], #32
    add     v16.4s, v16.4s, v0.4s
    add     v17.4s, v17.4s, v1.4s
    // The last two steps need no more words.
    tbz     x16, #2, 4f
    extend  v20, v0, v1, v2, v3
    extend  v21, v1, v2, v3, v20
4:  mov     v0.16b, v2.16b
    mov     v1.16b, v3.16b
    mov     v2.16b, v20.16b
    mov     v3.16b, v21.16b
    eight_rounds w, v16.s[0], v16.s[1], v16.s[2], v16.s[3], v17.s[0], v17.s[1], v17.s[2], v17.s[3], 2, 13, 22, 6, 11, 25
    lsr     x16, x16, #1
    cbnz    x16, 3b

    add_state w, 4, 5, 0
    add_state w, 6, 7, 8
    add_state w, 8, 9, 16
    add_state w, 10, 11, 24
    sub     x3, x3, #256
    subs    x2, x2, #1
    b.ne    2b
