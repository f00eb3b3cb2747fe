//! Every way out of the firmware but the jump into the guest: a report on the console, the wipe
//! and a reset. None of this allocates.

use core::fmt;
use core::panic::PanicInfo;

use pvmfw_core::{Cause, Reason};

use crate::arch;
use crate::console::{self, say};

/// The code comes first, because hosts look for the message and the reason in the last two lines.
pub fn refuse(reason: Reason, cause: Cause, message: fmt::Arguments<'_>) -> ! {
    arch::begin_report();
    say!("code: {}", cause.code());
    say!("refused: {message}");
    console::reason(reason);
    arch::wipe_and_reset()
}

/// Refuses because the firmware itself cannot go on.
pub fn fault(message: fmt::Arguments<'_>) -> ! {
    refuse(Reason::InternalError, Cause::FirmwareFault, message)
}

/// The firmware expects no exception. The one that a host can cause is a fault on missing RAM.
pub fn exception(syndrome: u64, pc: u64, address: u64) -> ! {
    const DATA_ABORT: u64 = 0x25;
    if syndrome >> 26 & 0x3f == DATA_ABORT && address >= linker::RAM_START {
        let message = format_args!("the host gave no memory at {address:#x}");
        refuse(Reason::InvalidFdt, Cause::MemoryMissing, message);
    }
    fault(format_args!("exception at {pc:#x}, syndrome {syndrome:#x}, address {address:#x}"))
}

/// The panic's message is left out, since it could hold a secret.
#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    let (file, line) = info.location().map_or(("?", 0), |at| (at.file(), at.line()));
    fault(format_args!("panic at {file}:{line}"))
}
