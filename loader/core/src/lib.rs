//! The verified boot of an A/B device, from its fuses to Linux and pvmfw.
//!
//! | stage | is trusted because | it verifies |
//! |---|---|---|
//! | [`early::rom`] | it cannot be changed | BL1, against the key hash in the fuses |
//! | [`early::bl1`] | the ROM verified it | BL2, against the key hash in BL1's header |
//! | [`bl2::boot`] | BL1 verified it | the slot, against what [`avb_ops::AvbOps`] says |
//!
//! BL1 and BL2 are the first and the second bootloader stage. Each stage takes one DICE step: it
//! derives the next stage's secrets from its own and from what it has verified. docs/loader.md
//! describes the whole boot, and docs/glossary.md has the terms.
//!
//! Hardware is behind three traits: [`disk::Disk`], [`board::Board`] and [`avb_ops::AvbOps`]. So
//! all of this also runs on a host.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod cause;
#[macro_use]
mod error;

pub mod avb_ops;
pub mod bl2;
pub mod board;
pub mod buffer;
pub mod disk;
pub mod early;
pub mod factory_reset;
pub mod fastboot;
pub mod images;
pub mod misc;
pub mod vbmeta;

pub use cause::Cause;
pub use error::{Error, Result};

/// A function that prints one line on the console.
pub type Log<'a> = &'a dyn Fn(core::fmt::Arguments<'_>);

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
