//! The firmware's side of the hypervisor's interfaces: entropy, the MMIO guard, shared memory
//! and the tokens of assigned devices.
//!
//! [`Hypervisor`] is the same for every hypervisor. What differs between them is in `backend`, one
//! file for each. Every call goes through [`Conduit`], so tests run this code against models of
//! hypervisors that no emulator offers.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod backend;
mod entropy;
mod hypervisor;
mod ledger;

pub use entropy::{EntropyError, fill_entropy};
pub use hypervisor::Hypervisor;

/// The instructions that reach outside the VM.
pub trait Conduit {
    /// Makes an SMCCC call by `hvc`, with `arguments` in x1 to x6 and zero in every later register.
    /// Returns x0 to x3.
    fn call(&self, function: u32, arguments: [u64; 6]) -> [u64; 4];

    /// Makes a call whose answer the hypervisor writes to `buffer`. That is `argument` in x1, and
    /// the buffer's virtual address and its size in bytes in x2 and x3.
    fn call_with_buffer(&self, function: u32, argument: u64, buffer: &mut [u64]) -> [u64; 4];

    /// Whether the CPU has RNDR, its own source of entropy.
    fn has_rndr(&self) -> bool;

    /// Reads RNDR, which may have nothing to give just now.
    fn rndr(&self) -> Option<u64>;
}

/// Makes a call that has at most one argument.
#[inline(never)]
fn call(conduit: &dyn Conduit, function: u32, argument: u64) -> [u64; 4] {
    conduit.call(function, [argument, 0, 0, 0, 0, 0])
}

/// Why a page cannot be opened to the host, or closed again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("the hypercall \"{0}\" answered {1}")]
    Call(&'static str, i32),
    #[error("{0:#x}..{1:#x} is not whole granules, so sharing it would expose its neighbours")]
    PartialGranule(u64, u64),
    #[error("a disk needs a bounce buffer pool with a fixed address")]
    NoPool,
}
