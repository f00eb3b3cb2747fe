//! All of the firmware's assembly and `unsafe`.
//!
//! This layer assumes one CPU at EL1, with interrupts masked from the first instruction to the
//! last, and an identity map. The other CPUs stay off until the guest starts them.
//!
//! It calls the rest of the firmware in two places only: `boot`, and `failure` to refuse.
//!
//! At entry only x0 is used, as the host's claim of where its tree is. At exit, by a jump or by a
//! reset, the config data, the stacks, the heap and every register have been cleared, and the
//! zeroes have been flushed from the caches to memory.

mod cache;
mod cpu;
mod dma;
mod entry;
mod exit;
mod heap;
mod image;
mod memory;
mod mmio;
mod mmu;
mod uart;

pub use cpu::{Cpu, wait_for};
pub use dma::{Bounce, Queue};
pub use exit::{begin_report, wipe_and_jump, wipe_and_reset};
pub use image::config;
pub use memory::{Memory, Unreachable};
pub use mmio::{Configuration, Registers};
pub use uart::Uart;

/// The bits of SCTLR_EL1 that older CPUs demand, and nothing else: MMU and caches off.
const SCTLR_OFF: u64 = 0x30d0_0800;

/// What the firmware is doing, kept in TPIDR_EL1. An exception moves on to the next stage, so that
/// a fault in the report or in the wipe cannot repeat for ever. The guest starts with 0, under
/// which an exception resets the VM.
mod stage {
    pub const BOOTING: u64 = 1;
    pub const REPORTING: u64 = 2;
    pub const WIPING: u64 = 3;
}
