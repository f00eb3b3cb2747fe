//! Android's `avb_storage`: an [`Applet`] for a secure element, and its [`Client`].
//!
//! | slot | register | who may change it |
//! |---|---|---|
//! | 0, 1 | configuration, 32 bytes | anyone may extend it; BOOT_PRIV resets it |
//! | 2 to 9 | storage, 8 bytes | BOOT_PRIV |
//! | 10, 11 | bound, 32 bytes | BOOT_PRIV; anyone while a configuration register has its binding |
//! | 64 to 90 | more storage, which Android's applet lacks | BOOT_PRIV |
//!
//! Anyone may read each register, so none holds a secret. BOOT_PRIV is the privileged mode that the
//! platform's reset turns on, and that the bootloader drops before Linux starts. A "slot" here is a
//! register's number, and has nothing to do with A/B.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod applet;
mod client;

pub use applet::{Applet, Memory, Store};
pub use client::{Client, Error, Transport};

/// The applet's identifier.
pub const AID: &[u8; 16] = b"\xa0\0\0\x04\x76PIXELBOOT\x01\0";
/// The number of storage registers in Android's applet.
pub const STORAGE_REGISTERS: usize = 8;
/// The number of storage registers that only this applet has. They are numbered on from Android's.
pub const MORE_REGISTERS: usize = 27;

const SELECT: [u8; 4] = [0x00, 0xa4, 0x04, 0x00];
const CLASS: u8 = 0x80;
const LOAD: u8 = 1;
const EXTEND: u8 = 2;
const STORE: u8 = 3;
const FIRST_STORAGE: usize = 2;
const FIRST_BOUND: usize = FIRST_STORAGE + STORAGE_REGISTERS;
const FIRST_MORE: usize = 64;
const END_OF_MORE: usize = FIRST_MORE + MORE_REGISTERS;

/// The status words of ISO 7816-4 that end an answer.
#[allow(missing_docs, reason = "the names are the standard's")]
pub mod status {
    pub const OK: u16 = 0x9000;
    pub const MEMORY_FAILURE: u16 = 0x6581;
    pub const WRONG_LENGTH: u16 = 0x6700;
    pub const CONDITIONS_NOT_SATISFIED: u16 = 0x6985;
    pub const NOT_FOUND: u16 = 0x6a82;
    pub const WRONG_PARAMETERS: u16 = 0x6a86;
    pub const UNKNOWN_INSTRUCTION: u16 = 0x6d00;
    pub const UNKNOWN_CLASS: u16 = 0x6e00;
}

/// What a configuration register becomes when it is extended with `data`.
pub fn extended(register: &[u8; 32], data: &[u8; 32]) -> [u8; 32] {
    use fast_sha2::{Digest, Sha256};

    Sha256::new_with_prefix(register).chain_update(data).finalize().into()
}
