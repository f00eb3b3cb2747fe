//! Every way out but the guest's: a cause, a reason, the wipe and a reset. None of it allocates.

use core::fmt;
use core::panic::PanicInfo;

use pvmfw_core::Reason;

use crate::arch;
use crate::console::{self, say};

pub fn refuse(reason: Reason, cause: fmt::Arguments<'_>) -> ! {
    arch::begin_report();
    say!("refused: {cause}");
    console::reason(reason);
    arch::wipe_and_reset()
}

/// The firmware expects no exception. The one that a host can cause is a fault on missing RAM.
pub fn exception(syndrome: u64, pc: u64, address: u64) -> ! {
    const DATA_ABORT: u64 = 0x25;
    if syndrome >> 26 & 0x3f == DATA_ABORT && address >= linker::RAM_START {
        refuse(Reason::InvalidFdt, format_args!("the host gave no memory at {address:#x}"));
    }
    refuse(
        Reason::InternalError,
        format_args!("exception at {pc:#x}, syndrome {syndrome:#x}, address {address:#x}"),
    )
}

/// The message is left out, since it could hold a secret.
#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    let (file, line) = info.location().map_or(("?", 0), |at| (at.file(), at.line()));
    refuse(Reason::InternalError, format_args!("panic at {file}:{line}"))
}
