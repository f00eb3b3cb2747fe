//! The VMM behind `pvmfw-tool run --vmm pkvm`. It has crosvm's memory layout and devices, and starts
//! a protected VM on mainline Linux, which crosvm cannot.
//!
//! It is for development: it has no sandbox, and serves each device in the thread of the CPU that
//! asks. The tool chooses the addresses of the files, and writes the device tree.

#![cfg(all(target_arch = "aarch64", target_os = "linux"))]
#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

mod bus;
pub mod machine;
pub mod memory;
pub mod nested;
pub mod options;
mod snoop;
mod uart;
mod virtio;
pub mod vm;
