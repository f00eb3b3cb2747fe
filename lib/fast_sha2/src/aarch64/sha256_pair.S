// stream A  stream B
// v0, v1    v8, v9      the working state: abcd, efgh
// v2        v10         abcd before a step
// v3        v11         message plus constants
// v4 - v7   v12 - v15   the last 16 words of the message schedule
// v16 - v31             all 64 round constants
//
// No register is left for the states at the start of a block, so they stay in memory.

// Four rounds of each stream.
.macro rounds k, a0, b0, a1, b1, a2, b2, a3, b3
    add         v3.4s, v\a0\().4s, v\k\().4s
    add         v11.4s, v\b0\().4s, v\k\().4s
    mov         v2.16b, v0.16b
    mov         v10.16b, v8.16b
    .if \k < 28
    sha256su0   v\a0\().4s, v\a1\().4s
    sha256su0   v\b0\().4s, v\b1\().4s
    .endif
    sha256h     q0, q1, v3.4s
    sha256h     q8, q9, v11.4s
    sha256h2    q1, q2, v3.4s
    sha256h2    q9, q10, v11.4s
    .if \k < 28
    sha256su1   v\a0\().4s, v\a2\().4s, v\a3\().4s
    sha256su1   v\b0\().4s, v\b2\().4s, v\b3\().4s
    .endif
.endm

.macro sixteen k0, k1, k2, k3
    rounds  \k0, 4, 12, 5, 13, 6, 14, 7, 15
    rounds  \k1, 5, 13, 6, 14, 7, 15, 4, 12
    rounds  \k2, 6, 14, 7, 15, 4, 12, 5, 13
    rounds  \k3, 7, 15, 4, 12, 5, 13, 6, 14
.endm

    ld1     {{v16.4s - v19.4s}}, [{k}], #64
    ld1     {{v20.4s - v23.4s}}, [{k}], #64
    ld1     {{v24.4s - v27.4s}}, [{k}], #64
    ld1     {{v28.4s - v31.4s}}, [{k}]
    ld1     {{v0.4s, v1.4s}}, [{state_a}]
    ld1     {{v8.4s, v9.4s}}, [{state_b}]

2:  ld1     {{v4.16b - v7.16b}}, [{data_a}], #64
    ld1     {{v12.16b - v15.16b}}, [{data_b}], #64
    subs    {count}, {count}, #1
    .irp w, 4, 12, 5, 13, 6, 14, 7, 15
    rev32   v\w\().16b, v\w\().16b
    .endr

    sixteen 16, 17, 18, 19
    sixteen 20, 21, 22, 23
    sixteen 24, 25, 26, 27
    sixteen 28, 29, 30, 31

    ld1     {{v4.4s, v5.4s}}, [{state_a}]
    ld1     {{v12.4s, v13.4s}}, [{state_b}]
    add     v0.4s, v0.4s, v4.4s
    add     v8.4s, v8.4s, v12.4s
    add     v1.4s, v1.4s, v5.4s
    add     v9.4s, v9.4s, v13.4s
    st1     {{v0.4s, v1.4s}}, [{state_a}]
    st1     {{v8.4s, v9.4s}}, [{state_b}]
    b.ne    2b

.purgem sixteen
.purgem rounds
