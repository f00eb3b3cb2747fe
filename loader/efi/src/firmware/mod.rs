//! What all three stages need of UEFI.

mod board;
mod console;
mod disk;
mod linux;
mod machine;
mod memory;
mod protocol;
mod rom;
mod serial;

use alloc::vec::Vec;
use core::fmt::{Arguments, Write};
use core::slice;

use loader_core::early::{Handoff, NextStage};
use loader_core::{Cause, Error, Result, fault};
use uefi::boot::{
    self, LoadImageSource, OpenProtocolAttributes, OpenProtocolParams, ScopedProtocol,
};
use uefi::proto::ProtocolPointer;
use uefi::proto::loaded_image::LoadedImage;
use uefi::runtime::{self, ResetType};
use uefi::{Handle, Status, system};

pub use self::board::{BoardKind, board};
pub use self::console::Console;
pub use self::disk::{BootDisk, connect_drivers};
pub use self::linux::start_linux;
pub use self::machine::{describe_machine, firmware_tree};
pub use self::memory::{allocate, buffer, on_wiped_stack};
use self::protocol::instances;
pub use self::protocol::{install, of_parent};
pub use self::rom::rom;
pub use self::serial::Serial;

/// Prints one line under a stage's name.
pub fn say(stage: &str, line: Arguments<'_>) {
    system::with_stdout(|out| _ = writeln!(out, "{stage}: {line}"));
}

/// Prints `error` and its code, and powers off. A stage must never return, since UEFI would then
/// start whatever it finds on a disk.
pub fn halt(stage: &str, error: &Error) -> ! {
    error.clone().of("halted").report(&|line| say(stage, line));
    runtime::reset(ResetType::SHUTDOWN, Status::SECURITY_VIOLATION, None)
}

/// Starts the boot over.
pub fn reset() -> ! {
    runtime::reset(ResetType::COLD, Status::SUCCESS, None)
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    say("loader", format_args!("halted: {info}"));
    runtime::reset(ResetType::SHUTDOWN, Status::ABORTED, None)
}

/// A function for `map_err`, which says that UEFI could not do `what`.
fn failed<T: core::fmt::Debug>(what: &'static str) -> impl Fn(uefi::Error<T>) -> Error {
    move |error| fault!(PlatformFault, "cannot {what}: {}", error.status())
}

/// Opens a protocol, without taking it from the drivers that use it.
fn open_shared<P: ProtocolPointer>(handle: Handle) -> uefi::Result<ScopedProtocol<P>> {
    let parameters = OpenProtocolParams { handle, agent: boot::image_handle(), controller: None };
    // SAFETY: Nothing is uninstalled or disconnected while the loader runs.
    unsafe { boot::open_protocol(parameters, OpenProtocolAttributes::GetProtocol) }
}

/// Has UEFI load a program. One that it cannot load is the slot's fault, not the platform's.
fn load(program: &[u8]) -> Result<Handle> {
    let source = LoadImageSource::FromBuffer { buffer: program, file_path: None };
    let handle = boot::load_image(boot::image_handle(), source);
    handle.map_err(|error| failed("load the next stage")(error).with_cause(Cause::BadImage))
}

/// Checks that UEFI can load a program, and unloads it again.
pub fn probe(program: &[u8]) -> Result {
    boot::unload_image(load(program)?).map_err(failed("unload a stage"))
}

/// A stage that is loaded, and has its handoff.
#[derive(Debug)]
pub struct LoadedStage(Handle);

impl LoadedStage {
    /// Loads the program of `next`, and gives it its handoff as its load options.
    pub fn load(next: &NextStage) -> Result<Self> {
        let handle = load(&next.program)?;
        // The next stage wipes these bytes once it has read them.
        let handoff = Vec::leak(next.handoff.to_bytes().to_vec());
        let mut image =
            open_shared::<LoadedImage>(handle).map_err(failed("open the next stage"))?;
        // SAFETY: The bytes are never freed.
        unsafe { image.set_load_options(handoff.as_mut_ptr(), handoff.len() as u32) };
        Ok(Self(handle))
    }

    /// Starts the loaded stage. If that returns, the calling `stage` halts the device.
    pub fn start(self, stage: &str) -> ! {
        let status = boot::start_image(self.0).map_or_else(|it| it.status(), |()| Status::SUCCESS);
        halt(stage, &fault!(PlatformFault, "the next stage returned {status}"))
    }
}

/// Reads the handoff that the stage before has left for this one, and wipes the original.
pub fn take_handoff() -> Result<Handoff> {
    let image =
        open_shared::<LoadedImage>(boot::image_handle()).map_err(failed("open this stage"))?;
    let options = image.load_options_as_bytes().unwrap_or_default();
    let (handoff, start, size) = (Handoff::parse(options)?, options.as_ptr(), options.len());
    // SAFETY: They have parsed, so they are the bytes that `LoadedStage::load` gave away.
    memory::wipe(unsafe { slice::from_raw_parts_mut(start.cast_mut(), size) });
    Ok(handoff)
}
