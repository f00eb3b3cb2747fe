//! The ROM of the model device, whose fuses and secure element are at the end of a serial line. QEMU
//! gives it to UEFI, so it is not on the device's disk.

#![no_std]
#![no_main]

use loader_efi::firmware::{self, BoardKind};
use uefi::{Status, entry};

#[entry]
fn main() -> Status {
    firmware::rom(BoardKind::Serial)
}
