// v0 - v7    the last 16 words of the message schedule
// v16 - v19  message plus constants
// v20 - v23  the next 8 words
// v29        a temporary

// Two new words.
.macro extend new, w0, w2, w8, w10, w14
    ext     v29.16b, \w0\().16b, \w2\().16b, #8
    ext     \new\().16b, \w8\().16b, \w10\().16b, #8
    add     \new\().2d, \new\().2d, \w0\().2d
    sigma   2d, 64, \new, v29, 1, 8, 7
    sigma   2d, 64, \new, \w14, 19, 61, 6
.endm

    ldp     x4, x5, [x0]
    ldp     x6, x7, [x0, #16]
    ldp     x8, x9, [x0, #32]
    ldp     x10, x11, [x0, #48]

2:  ld1     {{v0.16b - v3.16b}}, [x1], #64
    ld1     {{v4.16b - v7.16b}}, [x1], #64
    .irp w, 0, 1, 2, 3, 4, 5, 6, 7
    rev64   v\w\().16b, v\w\().16b
    .endr
    eor     x13, x5, x6
    mov     x16, #0x3ff

3:  ld1     {{v16.2d - v19.2d}}, [x3], #64
    add     v16.2d, v16.2d, v0.2d
    add     v17.2d, v17.2d, v1.2d
    add     v18.2d, v18.2d, v2.2d
    add     v19.2d, v19.2d, v3.2d
    // The last two steps need no more words.
    tbz     x16, #2, 4f
    extend  v20, v0, v1, v4, v5, v7
    extend  v21, v1, v2, v5, v6, v20
    extend  v22, v2, v3, v6, v7, v21
    extend  v23, v3, v4, v7, v20, v22
4:  mov     v0.16b, v4.16b
    mov     v1.16b, v5.16b
    mov     v2.16b, v6.16b
    mov     v3.16b, v7.16b
    mov     v4.16b, v20.16b
    mov     v5.16b, v21.16b
    mov     v6.16b, v22.16b
    mov     v7.16b, v23.16b
    eight_rounds x, v16.d[0], v16.d[1], v17.d[0], v17.d[1], v18.d[0], v18.d[1], v19.d[0], v19.d[1], 28, 34, 39, 14, 18, 41
    lsr     x16, x16, #1
    cbnz    x16, 3b

    add_state x, 4, 5, 0
    add_state x, 6, 7, 16
    add_state x, 8, 9, 32
    add_state x, 10, 11, 48
    sub     x3, x3, #640
    subs    x2, x2, #1
    b.ne    2b
