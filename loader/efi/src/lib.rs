//! The loader under UEFI. The protocols build anywhere, so that a host can test both of their ends.

#![no_std]
#![allow(unsafe_code, reason = "this is the glue to the firmware")]

extern crate alloc;

pub mod avb_protocol;
#[cfg(target_os = "uefi")]
pub mod firmware;
pub mod image_loading;
mod status;

pub use status::{from_status, to_status};

/// The revision of both protocols. Any revision with the same upper 16 bits is compatible.
const REVISION: u64 = 0x0001_0000;

fn check_revision(revision: u64) -> Result<(), loader_core::avb_ops::IoError> {
    if revision >> 16 == REVISION >> 16 {
        Ok(())
    } else {
        Err(loader_core::avb_ops::IoError::Unsupported)
    }
}
