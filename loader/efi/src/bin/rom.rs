//! The stand-in for a boot ROM: it chooses a slot, and verifies BL1. QEMU gives it to UEFI, so it
//! is not on the device's disk.

#![no_std]
#![no_main]

use loader_core::disk::Drive;
use loader_core::{Cause, Error, Result, early};
use loader_efi::firmware::{self, BootDisk, LoadedStage};
use uefi::{Status, boot, entry};

const NAME: &str = "rom";

#[entry]
fn main() -> Status {
    match firmware::on_wiped_stack(run) {
        Ok(Some(bl1)) => bl1.start(NAME),
        Ok(None) => firmware::reset(),
        Err(error) => firmware::halt(NAME, &error),
    }
}

/// Returns the loaded BL1, or `None` if the device must reset.
fn run() -> Result<Option<LoadedStage>> {
    let log = |line: core::fmt::Arguments<'_>| firmware::say(NAME, line);
    log(format_args!("version {}", env!("CARGO_PKG_VERSION")));
    boot::set_watchdog_timer(0, 0x1_0000, None).map_err(Error::because(Cause::PlatformFault))?;
    firmware::connect_drivers()?;
    let mut disk = BootDisk::find()?;
    let mut drive = Drive::open(&mut disk)?;
    let next = early::rom_or_reset(&mut drive, &firmware::board()?, &firmware::probe, &log)?;
    next.as_ref().map(LoadedStage::load).transpose()
}
