//! Full updates in Android's `payload.bin`, bare or in its zip, and their client. The client runs on a host against a
//! disk image, in a device's system, and in its recovery.

#![forbid(unsafe_code)]

#[macro_use]
mod refusal;

mod client;
#[cfg(feature = "create")]
mod create;
mod download;
mod format;
mod http;
mod package;
mod preview;
mod slot;
mod zip;

pub use client::{Battery, Client, MIN_BATTERY, TIMEOUT, mark_successful};
#[cfg(feature = "create")]
pub use create::create;
pub use package::bootloader_start;
pub use refusal::cause_of;
pub use slot::{verify as verify_slot, verify_recovery};

/// The property of a device's vbmeta and recovery that holds the key of its updates.
pub const KEY_PROPERTY: &str = "pvmfw.ota_key";
