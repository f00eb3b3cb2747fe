//! BL1, the platform's firmware: it verifies BL2, and installs the reference drivers for it.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;

use loader_core::Result;
use loader_core::avb_ops::IoError;
use loader_core::board::{Driver, Fuses};
use loader_core::buffer::BufferKind;
use loader_core::disk::Drive;
use loader_core::early::{self, Target};
use loader_efi::firmware::{self, BootDisk, LoadedStage};
use loader_efi::{avb_protocol, image_loading};
use uefi::{Status, entry};

const NAME: &str = "bl1";

#[entry]
fn main() -> Status {
    match firmware::on_wiped_stack(run) {
        Ok(Some(bl2)) => bl2.start(NAME),
        Ok(None) => firmware::reset(),
        Err(error) => firmware::halt(NAME, &error),
    }
}

/// Returns the loaded BL2, or `None` if the device must reset.
fn run() -> Result<Option<LoadedStage>> {
    let handoff = firmware::take_handoff()?;
    let board = &*Box::leak(firmware::board()?);
    let verified = early::bl1(&handoff, board);
    let error = match verified
        .and_then(|next| Ok((board.fuses()?, LoadedStage::load(&next)?, next)))
    {
        Ok((fuses, bl2, next)) => {
            return install(Driver::new(board, next.handoff.key_hash), fuses).map(|()| Some(bl2));
        }
        Err(error) => error,
    };
    let log = |line: core::fmt::Arguments<'_>| firmware::say(NAME, line);
    let mut disk = BootDisk::find()?;
    let mut drive = Drive::open(&mut disk)?;
    match handoff.target {
        Target::System => early::give_up_slot(&mut drive, handoff.slot, error, &log)?,
        target => early::retry(&mut drive, target, handoff.slot, error, &log)?,
    }
    Ok(None)
}

/// Installs the AVB protocol and, if the fuses give a buffer's size, the protocol for the buffers.
#[allow(unsafe_code)]
fn install(driver: Driver<'static>, fuses: Fuses) -> Result {
    let avb = Box::leak(Box::new(avb_protocol::Provider::new(driver)));
    // SAFETY: It is that protocol, and it is never freed. BL1 stays in memory under BL2.
    unsafe { firmware::install(&avb_protocol::GUID, avb.as_ptr()) }?;
    if fuses.buffer_sizes == [0, 0] {
        return Ok(());
    }
    let answer =
        move |kind: BufferKind| match (fuses.buffer_sizes[kind as usize].get() as usize) << 20 {
            0 => Err(IoError::Unsupported),
            size if fuses.reserves_buffers => Ok((firmware::allocate(size)?, size)),
            size => Ok((0, size)),
        };
    let buffers = Box::leak(Box::new(image_loading::Provider::new(answer)));
    // SAFETY: It is that protocol, and it is never freed either.
    unsafe { firmware::install(&image_loading::GUID, buffers.as_ptr()) }
}
