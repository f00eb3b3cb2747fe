// What SHA-256 and SHA-512 share. \r is w or x, the size of a word.
//
// x0 the state   x1 the data   x2 the blocks left   x3 the constants   x16 a bit for each step left
// 4 - 11         the working state
// 12, 13         a ^ b and b ^ c, which trade places at each round
// 14, 15         temporaries

// Adds to \to two rotations and a shift of each lane of \x. It changes v30 and v31.
.macro sigma lanes, bits, to, x, first, second, shift
    shl     v30.\lanes, \x\().\lanes, #\bits - \first
    shl     v31.\lanes, \x\().\lanes, #\bits - \second
    sri     v30.\lanes, \x\().\lanes, #\first
    sri     v31.\lanes, \x\().\lanes, #\second
    eor     v30.16b, v30.16b, v31.16b
    ushr    v31.\lanes, \x\().\lanes, #\shift
    eor     v30.16b, v30.16b, v31.16b
    add     \to\().\lanes, \to\().\lanes, v30.\lanes
.endm

// \sum is the lane with the message plus the constant. Then come the rotations of a and of e.
.macro round r, a, b, d, e, f, g, h, ab, bc, sum, a1, a2, a3, e1, e2, e3
    mov     \r\()14, \sum
    eor     \r\ab, \r\f, \r\g
    ror     \r\()15, \r\e, #\e1
    and     \r\ab, \r\ab, \r\e
    eor     \r\()15, \r\()15, \r\e, ror #\e2
    add     \r\h, \r\h, \r\()14
    eor     \r\ab, \r\ab, \r\g
    eor     \r\()15, \r\()15, \r\e, ror #\e3
    add     \r\h, \r\h, \r\ab
    eor     \r\ab, \r\a, \r\b
    ror     \r\()14, \r\a, #\a1
    add     \r\h, \r\h, \r\()15
    and     \r\bc, \r\bc, \r\ab
    eor     \r\()14, \r\()14, \r\a, ror #\a2
    add     \r\d, \r\d, \r\h
    eor     \r\bc, \r\bc, \r\b
    eor     \r\()14, \r\()14, \r\a, ror #\a3
    add     \r\h, \r\h, \r\bc
    add     \r\h, \r\h, \r\()14
.endm

// After these, each word of the state is back in its own register.
.macro eight_rounds r, s0, s1, s2, s3, s4, s5, s6, s7, rotations:vararg
    round   \r, 4, 5, 7, 8, 9, 10, 11, 12, 13, \s0, \rotations
    round   \r, 11, 4, 6, 7, 8, 9, 10, 13, 12, \s1, \rotations
    round   \r, 10, 11, 5, 6, 7, 8, 9, 12, 13, \s2, \rotations
    round   \r, 9, 10, 4, 5, 6, 7, 8, 13, 12, \s3, \rotations
    round   \r, 8, 9, 11, 4, 5, 6, 7, 12, 13, \s4, \rotations
    round   \r, 7, 8, 10, 11, 4, 5, 6, 13, 12, \s5, \rotations
    round   \r, 6, 7, 9, 10, 11, 4, 5, 12, 13, \s6, \rotations
    round   \r, 5, 6, 8, 9, 10, 11, 4, 13, 12, \s7, \rotations
.endm

// Adds two words of the state to their registers, and stores the sums.
.macro add_state r, first, second, offset
    ldp     \r\()14, \r\()15, [x0, #\offset]
    add     \r\first, \r\first, \r\()14
    add     \r\second, \r\second, \r\()15
    stp     \r\first, \r\second, [x0, #\offset]
.endm
