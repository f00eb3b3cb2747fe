//! SHA-512 in 448 instructions a block.

use crate::constants::ROUNDS_512;

/// # Safety
///
/// The CPU must have the SHA-512 instructions.
#[inline(never)]
#[target_feature(enable = "sha3")]
pub(super) unsafe fn compress(state: &mut [u64; 8], blocks: &[[u8; 128]]) {
    if blocks.is_empty() {
        return;
    }
    // SAFETY: The loop reads `blocks`, which is not empty, and the constants. It writes only
    // `state` and the registers that are listed. The caller vouches for the instructions.
    unsafe {
        core::arch::asm!(
            include_str!("sha512.S"),
            state = in(reg) state,
            data = inout(reg) blocks.as_ptr() => _,
            count = inout(reg) blocks.len() => _,
            k = inout(reg) &raw const ROUNDS_512 => _,
            out("v0") _, out("v1") _, out("v2") _, out("v3") _,
            out("v4") _, out("v5") _, out("v6") _, out("v7") _, out("v8") _,
            out("v16") _, out("v17") _, out("v18") _, out("v19") _,
            out("v20") _, out("v21") _, out("v22") _, out("v23") _,
            out("v24") _, out("v25") _, out("v26") _, out("v27") _,
            out("v28") _, out("v29") _, out("v30") _, out("v31") _,
            options(nostack),
        );
    }
}
