// v0, v1    the working state: abcd, efgh
// v8, v9    the state at the start of the block
// v2        abcd before a step, which sha256h2 needs after sha256h has replaced it
// v3, v10   message plus constants, for this step and the next in turn
// v4 - v7   the last 16 words of the message schedule
// v16 - v31 all 64 round constants

// Four rounds on \sum. First it starts the next step's sum, so that an in-order core does not wait
// for it. With \w0 it also extends the schedule.
.macro rounds sum, next_sum, next_k, w1, w2, w3, w0, old
    .ifnb \next_k
    add         \next_sum\().4s, \w1\().4s, \next_k\().4s
    .endif
    .ifnb \w0
    sha256su0   \w0\().4s, \w1\().4s
    .endif
    .ifb \old
    mov         v2.16b, v0.16b
    sha256h     q0, q1, \sum\().4s
    sha256h2    q1, q2, \sum\().4s
    .else
    sha256h     q0, q1, \sum\().4s
    sha256h2    q1, \old, \sum\().4s
    .endif
    .ifnb \w0
    sha256su1   \w0\().4s, \w2\().4s, \w3\().4s
    .endif
.endm

    ld1     {{v16.4s - v19.4s}}, [{k}], #64
    ld1     {{v20.4s - v23.4s}}, [{k}], #64
    ld1     {{v24.4s - v27.4s}}, [{k}], #64
    ld1     {{v28.4s - v31.4s}}, [{k}]
    ld1     {{v8.4s, v9.4s}}, [{state}]

2:  ld1     {{v4.16b - v7.16b}}, [{data}], #64
    subs    {count}, {count}, #1
    mov     v0.16b, v8.16b
    mov     v1.16b, v9.16b
    rev32   v4.16b, v4.16b
    rev32   v5.16b, v5.16b
    rev32   v6.16b, v6.16b
    rev32   v7.16b, v7.16b
    add     v3.4s, v4.4s, v16.4s

    rounds  v3, v10, v17, v5, v6, v7, v4, q8
    rounds  v10, v3, v18, v6, v7, v4, v5
    rounds  v3, v10, v19, v7, v4, v5, v6
    rounds  v10, v3, v20, v4, v5, v6, v7
    rounds  v3, v10, v21, v5, v6, v7, v4
    rounds  v10, v3, v22, v6, v7, v4, v5
    rounds  v3, v10, v23, v7, v4, v5, v6
    rounds  v10, v3, v24, v4, v5, v6, v7
    rounds  v3, v10, v25, v5, v6, v7, v4
    rounds  v10, v3, v26, v6, v7, v4, v5
    rounds  v3, v10, v27, v7, v4, v5, v6
    rounds  v10, v3, v28, v4, v5, v6, v7
    rounds  v3, v10, v29, v5
    rounds  v10, v3, v30, v6
    rounds  v3, v10, v31, v7
    rounds  v10

    add     v8.4s, v8.4s, v0.4s
    add     v9.4s, v9.4s, v1.4s
    b.ne    2b

    st1     {{v8.4s, v9.4s}}, [{state}]

.purgem rounds
