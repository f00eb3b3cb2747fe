//! The stand-in for a boot ROM: it chooses a slot, and verifies BL1.

use loader_core::disk::Drive;
use loader_core::{Result, early};
use uefi::boot;

use super::{
    BoardKind, BootDisk, LoadedStage, connect_drivers, failed, halt, on_wiped_stack, probe, reset,
    say,
};

const NAME: &str = "rom";

/// Runs the ROM for this kind of board, and starts BL1.
pub fn rom(kind: BoardKind) -> ! {
    match on_wiped_stack(|| run(kind)) {
        Ok(Some(bl1)) => bl1.start(NAME),
        Ok(None) => reset(),
        Err(error) => halt(NAME, &error),
    }
}

/// Returns the loaded BL1, or `None` if the device must reset.
fn run(kind: BoardKind) -> Result<Option<LoadedStage>> {
    let log = |line: core::fmt::Arguments<'_>| say(NAME, line);
    log(format_args!("version {}", env!("CARGO_PKG_VERSION")));
    if kind == BoardKind::OnDisk {
        log(format_args!(
            "this board keeps its state in misc, where anyone can read and change it, \
             so every boot is orange and in debug mode"
        ));
    }
    boot::set_watchdog_timer(0, 0x1_0000, None).map_err(failed("stop the watchdog"))?;
    connect_drivers()?;
    kind.announce()?;
    let mut disk = BootDisk::find()?;
    let mut drive = Drive::open(&mut disk)?;
    let next = early::rom_or_reset(&mut drive, &*kind.open()?, &probe, &log)?;
    next.as_ref().map(LoadedStage::load).transpose()
}
