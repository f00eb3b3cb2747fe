// v0 - v4   the working state: ab, cd, ef, gh and a spare, which trade places at each step
// v5        message plus constants, made one step ahead so that an in-order core does not wait
// v6 - v8   temporaries
// v16 - v23 the last 16 words of the message schedule
// v24 - v27 the state at the start of the block
// v28 - v31 the next 8 round constants

// Two rounds. The new ab lands in \gh and the new ef in \spare, so nothing is moved. With \extend,
// the words in \w0 are replaced by those of 16 rounds later.
// \next_k has the next step's constants, and is 0 at the last.
.macro rounds extend, ab, cd, ef, gh, spare, next_k, w0, w1, w4, w5, w7
    .if \next_k == 28
    ld1         {{v28.2d - v31.2d}}, [{k}], #64
    .endif
    ext         v6.16b, v\ef\().16b, v\gh\().16b, #8
    ext         v7.16b, v\cd\().16b, v\ef\().16b, #8
    add         v\gh\().2d, v\gh\().2d, v5.2d
    .if \extend
    ext         v8.16b, v\w4\().16b, v\w5\().16b, #8
    .endif
    .if \next_k
    add         v5.2d, v\w1\().2d, v\next_k\().2d
    .endif
    sha512h     q\gh, q6, v7.2d
    .if \extend
    sha512su0   v\w0\().2d, v\w1\().2d
    .endif
    .if \next_k
    ext         v5.16b, v5.16b, v5.16b, #8
    .endif
    add         v\spare\().2d, v\cd\().2d, v\gh\().2d
    sha512h2    q\gh, q\cd, v\ab\().2d
    .if \extend
    sha512su1   v\w0\().2d, v\w7\().2d, v8.2d
    .endif
.endm

// Sixteen rounds, which turn the message registers once.
.macro sixteen extend, a, b, c, d, e, last_k=28
    rounds  \extend, \a, \b, \c, \d, \e, 29, 16, 17, 20, 21, 23
    rounds  \extend, \d, \a, \e, \c, \b, 30, 17, 18, 21, 22, 16
    rounds  \extend, \c, \d, \b, \e, \a, 31, 18, 19, 22, 23, 17
    rounds  \extend, \e, \c, \a, \b, \d, 28, 19, 20, 23, 16, 18
    rounds  \extend, \b, \e, \d, \a, \c, 29, 20, 21, 16, 17, 19
    rounds  \extend, \a, \b, \c, \d, \e, 30, 21, 22, 17, 18, 20
    rounds  \extend, \d, \a, \e, \c, \b, 31, 22, 23, 18, 19, 21
    rounds  \extend, \c, \d, \b, \e, \a, \last_k, 23, 16, 19, 20, 22
.endm

    ld1     {{v24.2d - v27.2d}}, [{state}]

2:  ld1     {{v16.16b - v19.16b}}, [{data}], #64
    ld1     {{v20.16b - v23.16b}}, [{data}], #64
    subs    {count}, {count}, #1
    mov     v0.16b, v24.16b
    mov     v1.16b, v25.16b
    mov     v2.16b, v26.16b
    mov     v3.16b, v27.16b
    .irp w, 16, 17, 18, 19, 20, 21, 22, 23
    rev64   v\w\().16b, v\w\().16b
    .endr
    ld1     {{v28.2d - v31.2d}}, [{k}], #64
    add     v5.2d, v16.2d, v28.2d
    ext     v5.16b, v5.16b, v5.16b, #8

    sixteen 1, 0, 1, 2, 3, 4
    sixteen 1, 4, 2, 0, 1, 3
    sixteen 1, 3, 0, 4, 2, 1
    sixteen 1, 1, 4, 3, 0, 2
    sixteen 0, 2, 3, 1, 4, 0, 0

    sub     {k}, {k}, #640
    add     v24.2d, v24.2d, v0.2d
    add     v25.2d, v25.2d, v1.2d
    add     v26.2d, v26.2d, v2.2d
    add     v27.2d, v27.2d, v3.2d
    b.ne    2b

    st1     {{v24.2d - v27.2d}}, [{state}]

.purgem sixteen
.purgem rounds
