//! SHA-256 and SHA-512 for a CPU without the SHA instructions. The rounds run in the general
//! registers, eight at a time, and the message schedule in the vector registers.

use crate::constants::{ROUNDS_256, ROUNDS_512};

macro_rules! compress {
    ($name:ident, $word:ty, $block_size:literal, $constants:ident, $code:literal) => {
        #[inline(never)]
        pub(super) fn $name(state: &mut [$word; 8], blocks: &[[u8; $block_size]]) {
            if blocks.is_empty() {
                return;
            }
            // SAFETY: The loop reads `blocks`, which is not empty, and the constants. It writes
            // only `state` and registers that a call may change.
            unsafe {
                core::arch::asm!(
                    include_str!("plain.S"),
                    include_str!($code),
                    ".irp name, sigma, round, eight_rounds, add_state, extend",
                    ".purgem \\name",
                    ".endr",
                    in("x0") state,
                    in("x1") blocks.as_ptr(),
                    in("x2") blocks.len(),
                    in("x3") &raw const $constants,
                    clobber_abi("C"),
                    options(nostack),
                );
            }
        }
    };
}

compress!(compress256, u32, 64, ROUNDS_256, "plain256.S");
compress!(compress512, u64, 128, ROUNDS_512, "plain512.S");
