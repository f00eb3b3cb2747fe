//! Qualcomm's Gunyah. The firmware makes no call to it: Gunyah cannot share memory on request, and
//! an assigned device has its physical address in the VM too.

use super::{Backend, Sharing, Tokens};

pub const UID: u128 = 0xc1d58fcd_a453_5fdb_9265_ce36673d5f14;

pub const BACKEND: Backend = Backend {
    name: "Gunyah",
    sharing: Sharing::FixedPool,
    guard: None,
    tokens: Some(&Tokens {
        are_offered: |_| true,
        mmio: |_, address| Some(address),
        dma: |_, _, _| None,
    }),
};
