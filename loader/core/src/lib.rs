//! The verified boot of an A/B device, from its fuses to Linux and pvmfw.
//!
//! | stage | is trusted because | it verifies |
//! |---|---|---|
//! | [`early::rom`] | it cannot be changed | BL1, against the key hash in the fuses |
//! | [`early::bl1`] | the ROM verified it | BL2, against the key hash in BL1's header |
//! | [`bl2::boot`] | BL1 verified it | the slot, against what [`avb_ops::AvbOps`] says |
//!
//! Each stage takes one DICE step for the next. Hardware is behind three traits: [`disk::Disk`],
//! [`board::Board`] and [`avb_ops::AvbOps`]. So all of this also runs on a host.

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

/// Takes a line for the console.
pub type Log<'a> = &'a dyn Fn(core::fmt::Arguments<'_>);

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
