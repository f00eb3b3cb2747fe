//! SHA-256 in 98 instructions a block.
//!
//! This is assembly because the bare-metal target assumes strict alignment, under which the
//! compiler loads a vector one byte at a time. `ld1` of bytes needs no alignment.

use crate::constants::ROUNDS_256;

/// # Safety
///
/// The CPU must have the SHA-256 instructions.
#[inline(never)]
#[target_feature(enable = "sha2")]
pub(super) unsafe fn compress(state: &mut [u32; 8], blocks: &[[u8; 64]]) {
    if blocks.is_empty() {
        return;
    }
    // SAFETY: The loop reads `blocks`, which is not empty, and the constants. It writes only
    // `state` and the registers that are listed. The caller vouches for the instructions.
    unsafe {
        core::arch::asm!(
            include_str!("sha256.S"),
            state = in(reg) state,
            data = inout(reg) blocks.as_ptr() => _,
            count = inout(reg) blocks.len() => _,
            k = inout(reg) &raw const ROUNDS_256 => _,
            out("v0") _, out("v1") _, out("v2") _, out("v3") _,
            out("v4") _, out("v5") _, out("v6") _, out("v7") _,
            out("v8") _, out("v9") _, out("v10") _,
            out("v16") _, out("v17") _, out("v18") _, out("v19") _,
            out("v20") _, out("v21") _, out("v22") _, out("v23") _,
            out("v24") _, out("v25") _, out("v26") _, out("v27") _,
            out("v28") _, out("v29") _, out("v30") _, out("v31") _,
            options(nostack),
        );
    }
}

/// Compresses two streams with their instructions interleaved, as far as the shorter one goes.
///
/// # Safety
///
/// The CPU must have the SHA-256 instructions.
#[inline(never)]
#[target_feature(enable = "sha2")]
pub(super) unsafe fn compress_pair([first, second]: [(&mut [u32; 8], &[[u8; 64]]); 2]) {
    let count = first.1.len().min(second.1.len());
    if count == 0 {
        return;
    }
    // SAFETY: The loop reads `count` blocks of each stream, and the constants. It writes only the
    // two states and the registers that are listed. The caller vouches for the instructions.
    unsafe {
        core::arch::asm!(
            include_str!("sha256_pair.S"),
            state_a = in(reg) first.0,
            state_b = in(reg) second.0,
            data_a = inout(reg) first.1.as_ptr() => _,
            data_b = inout(reg) second.1.as_ptr() => _,
            count = inout(reg) count => _,
            k = inout(reg) &raw const ROUNDS_256 => _,
            out("v0") _, out("v1") _, out("v2") _, out("v3") _,
            out("v4") _, out("v5") _, out("v6") _, out("v7") _,
            out("v8") _, out("v9") _, out("v10") _, out("v11") _,
            out("v12") _, out("v13") _, out("v14") _, out("v15") _,
            out("v16") _, out("v17") _, out("v18") _, out("v19") _,
            out("v20") _, out("v21") _, out("v22") _, out("v23") _,
            out("v24") _, out("v25") _, out("v26") _, out("v27") _,
            out("v28") _, out("v29") _, out("v30") _, out("v31") _,
            options(nostack),
        );
    }
}
