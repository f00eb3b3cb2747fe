//! Chooses each hash loop by the instructions that the CPU has. The caller runs at EL1 or above,
//! with SIMD enabled.

#![allow(unsafe_code)]

mod plain;
mod sha256;
mod sha512;

/// The SHA2 field of `ID_AA64ISAR0_EL1`: 1 is SHA-256, and 2 adds SHA-512.
fn sha2_level() -> u64 {
    let features: u64;
    // SAFETY: Reading an ID register has no effect.
    unsafe {
        core::arch::asm!(
            "mrs {}, id_aa64isar0_el1",
            out(reg) features,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    features >> 12 & 0xf
}

pub(crate) fn compress256(state: &mut [u32; 8], blocks: &[[u8; 64]]) {
    if sha2_level() >= 1 {
        // SAFETY: The CPU has the SHA-256 instructions.
        unsafe { sha256::compress(state, blocks) }
    } else {
        plain::compress256(state, blocks);
    }
}

/// Compresses two streams, whose lists of blocks must be equally long.
pub(crate) fn compress256_pair(streams: [(&mut [u32; 8], &[[u8; 64]]); 2]) {
    if sha2_level() >= 1 {
        // SAFETY: The CPU has the SHA-256 instructions.
        unsafe { sha256::compress_pair(streams) }
    } else {
        streams.into_iter().for_each(|(state, blocks)| compress256(state, blocks));
    }
}

pub(crate) fn compress512(state: &mut [u64; 8], blocks: &[[u8; 128]]) {
    if sha2_level() >= 2 {
        // SAFETY: The CPU has the SHA-512 instructions.
        unsafe { sha512::compress(state, blocks) }
    } else {
        plain::compress512(state, blocks);
    }
}
