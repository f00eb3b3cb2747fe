//! What the system tells the loader when its slot fails. A changed block takes the slot out. A
//! block that cannot be read does not, and the boot is tried again.

use std::time::Duration;
use std::{io, thread};

use anyhow::Result;
use loader_core::Cause;
use loader_core::bl2::HASH_TREES;
use loader_core::early::{self, Target};
use loader_core::misc::BootSlots;
use rustix::io::Errno;
use rustix::system::RebootCommand;

use crate::device::{self, BootDisk, loader_key};
use crate::mapper::Mapper;

/// Whether dm-verity has met a changed block. A read that has failed below it does not count.
pub fn is_corrupted() -> bool {
    Mapper::open().is_ok_and(|mapper| HASH_TREES.iter().any(|name| mapper.is_corrupted(name)))
}

/// Runs for as long as the system does. At the first changed block it marks the slot corrupted and
/// resets, since a slot that has been successful would otherwise boot for ever.
pub fn watch() -> Result<()> {
    while !is_corrupted() {
        thread::sleep(Duration::from_millis(250));
    }
    let slot = device::slot()?;
    BootSlots::edit(&mut BootDisk::find()?.drive()?, |slots| slots.mark_corrupted(slot))?;
    println!("system: slot {slot} is corrupted");
    crate::end(RebootCommand::Restart);
    Ok(())
}

/// If the `error` that has ended init is an I/O error, this counts it as the loader counts its
/// own. The slot then keeps its try, and one that stays unreadable is passed over.
pub fn count_io_error(error: &anyhow::Error) -> Result<()> {
    let is_io = error.chain().any(|cause| {
        cause.downcast_ref().is_some_and(loader_core::Error::is_io)
            || cause.downcast_ref::<io::Error>().and_then(Errno::from_io_error) == Some(Errno::IO)
    });
    // A program gets the same error for a changed block.
    if is_io && !is_corrupted() {
        let target = loader_key("force_normal_boot").map_or(Target::Recovery, |_| Target::System);
        let (slot, error) = (device::slot()?, loader_core::Error::new(Cause::DiskIo, error));
        let log = |line: std::fmt::Arguments<'_>| println!("system: {line}");
        early::retry(&mut BootDisk::find()?.drive()?, target, slot, error, &log)?;
    }
    Ok(())
}
