// stream A  stream B
// v0, v1    v10, v11    the working state: abcd, efgh
// v2        v12         abcd before a step
// v3        v13         message plus constants
// v4 - v7   v14 - v17   the last 16 words of the message schedule
// v8, v9    v18, v19    the state at the start of the block
// v20 - v23             the next 16 round constants

// Four rounds of each stream. B's schedule is in the registers ten above A's.
.macro rounds extend, k, w0, w1, w2, w3
    add         v3.4s, v\w0\().4s, v\k\().4s
    add         v13.4s, v1\w0\().4s, v\k\().4s
    mov         v2.16b, v0.16b
    mov         v12.16b, v10.16b
    .if \extend
    sha256su0   v\w0\().4s, v\w1\().4s
    sha256su0   v1\w0\().4s, v1\w1\().4s
    .endif
    sha256h     q0, q1, v3.4s
    sha256h     q10, q11, v13.4s
    sha256h2    q1, q2, v3.4s
    sha256h2    q11, q12, v13.4s
    .if \extend
    sha256su1   v\w0\().4s, v\w2\().4s, v\w3\().4s
    sha256su1   v1\w0\().4s, v1\w2\().4s, v1\w3\().4s
    .endif
.endm

    ld1     {{v8.4s, v9.4s}}, [{state_a}]
    ld1     {{v18.4s, v19.4s}}, [{state_b}]

2:  ld1     {{v4.16b - v7.16b}}, [{data_a}], #64
    ld1     {{v14.16b - v17.16b}}, [{data_b}], #64
    subs    {count}, {count}, #1
    mov     v0.16b, v8.16b
    mov     v1.16b, v9.16b
    mov     v10.16b, v18.16b
    mov     v11.16b, v19.16b
    .irp w, 4, 14, 5, 15, 6, 16, 7, 17
    rev32   v\w\().16b, v\w\().16b
    .endr

    .irp extend, 1, 1, 1, 0
    ld1     {{v20.4s - v23.4s}}, [{k}], #64
    rounds  \extend, 20, 4, 5, 6, 7
    rounds  \extend, 21, 5, 6, 7, 4
    rounds  \extend, 22, 6, 7, 4, 5
    rounds  \extend, 23, 7, 4, 5, 6
    .endr

    sub     {k}, {k}, #256
    add     v8.4s, v8.4s, v0.4s
    add     v18.4s, v18.4s, v10.4s
    add     v9.4s, v9.4s, v1.4s
    add     v19.4s, v19.4s, v11.4s
    b.ne    2b

    st1     {{v8.4s, v9.4s}}, [{state_a}]
    st1     {{v18.4s, v19.4s}}, [{state_b}]

.purgem rounds
