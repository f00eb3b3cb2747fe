//! Prints the cost of OpenSSL's SHA-2 loops, as the benchmark's peer.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

use core::fmt;
use core::sync::atomic::{AtomicU32, Ordering};

use bare_runtime::{Console, Entry, measure};

/// OpenSSL's record of the CPU's features: NEON, SHA-256 and SHA-512.
#[unsafe(no_mangle)]
static OPENSSL_armcap_P: AtomicU32 = AtomicU32::new(1 << 0 | 1 << 4 | 1 << 6);

unsafe extern "C" {
    fn sha256_block_data_order(state: &mut [u32; 8], data: *const u8, blocks: usize);
    fn sha512_block_data_order(state: &mut [u64; 8], data: *const u8, blocks: usize);
}

bare_runtime::guest!(main);

fn main(_: &Entry, out: &mut Console) -> fmt::Result {
    both(out, ["openssl sha256", "openssl sha512"])?;
    // NEON alone, as on a CPU without the extension.
    OPENSSL_armcap_P.store(1 << 0, Ordering::Relaxed);
    both(out, ["openssl plain sha256", "openssl plain sha512"])
}

fn both(out: &mut Console, [sha256, sha512]: [&str; 2]) -> fmt::Result {
    measure(out, sha256, |data| {
        let mut state = [0; 8];
        // SAFETY: `data` holds that many blocks, and the benchmark's CPU has the instructions.
        unsafe { sha256_block_data_order(&mut state, data.as_ptr(), data.len() / 64) };
        state[0].into()
    })?;
    measure(out, sha512, |data| {
        let mut state = [0; 8];
        // SAFETY: `data` holds that many blocks, and the benchmark's CPU has the instructions.
        unsafe { sha512_block_data_order(&mut state, data.as_ptr(), data.len() / 128) };
        state[0]
    })
}
