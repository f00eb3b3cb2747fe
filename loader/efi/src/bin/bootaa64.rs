//! `BOOTAA64.EFI`: the ROM for any machine with UEFI. Its board keeps its state on the disk, and so
//! protects nothing.

#![no_std]
#![no_main]

use loader_efi::firmware::{self, BoardKind};
use uefi::{Status, entry};

#[entry]
fn main() -> Status {
    firmware::rom(BoardKind::OnDisk)
}
