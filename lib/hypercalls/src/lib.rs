//! The firmware's side of the hypervisor's interfaces: entropy, the MMIO guard, shared memory
//! and the tokens of assigned devices.
//!
//! All of it goes through [`Conduit`], so tests run this code against models of hypervisors that
//! no emulator offers.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod entropy;
mod hypervisor;

pub use entropy::{EntropyError, fill_entropy};
pub use hypervisor::{Error, Hypervisor, Kind};

/// The instructions that reach outside the VM.
pub trait Conduit {
    /// Makes an SMCCC call by `hvc` with x1 and x2, and every other argument zero. Returns x0 to
    /// x3.
    fn call(&self, function: u32, arguments: [u64; 2]) -> [u64; 4];

    /// Whether the CPU has RNDR.
    fn has_rndr(&self) -> bool;

    /// Reads RNDR, which may have nothing to give just now.
    fn rndr(&self) -> Option<u64>;
}
