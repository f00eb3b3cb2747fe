//! What follows an I/O error: a reset and another try, a bounded number of times.
//!
//! The stage that meets the error counts it in the slot metadata. The ROM keeps the counts only
//! across a reset that followed such an error, so any other boot tries every slot anew.

use super::Target;
use crate::disk::Drive;
use crate::misc::{BootSlot, BootSlots, FailingPart, RETRIES, Request};
use crate::{Cause, Error, Log, Result};

/// Prepares a reset after the I/O `error` in a boot of `target` from `slot`. A slot on trial gets
/// its try back. After `Ok` the caller must reset. The error is returned if it is of another kind,
/// if its resets are used up, or if it cannot be counted.
pub fn retry(
    drive: &mut Drive<'_>,
    target: Target,
    slot: BootSlot,
    error: Error,
    log: Log<'_>,
) -> Result {
    if !error.is_io() {
        return Err(error);
    }
    let part = match target {
        _ if error.is_fatal() => FailingPart::Platform,
        Target::System => FailingPart::Slot(slot),
        Target::Recovery | Target::Fastboot => FailingPart::Recovery,
    };
    let count = count_failure(drive, target, slot, part).map_err(|failure| {
        // After a slot's error the ROM can still go on to the other slot.
        let cause = if error.is_fatal() { Cause::MiscUnwritable } else { Cause::WriteLost };
        Error::new(cause, format_args!("{error}; no retry is possible: {failure}"))
    })?;
    let Some(count) = count else { return Err(error) };
    Error::new(error.cause(), format_args!("{error}; reset {count} of {RETRIES} for an I/O error"))
        .report(log);
    Ok(())
}

/// Counts one more I/O error against `part` in `misc`. Returns the number of the reset that is now
/// due, or `None` if the part has had all its resets.
fn count_failure(
    drive: &mut Drive<'_>,
    target: Target,
    slot: BootSlot,
    part: FailingPart,
) -> Result<Option<u8>> {
    let count = BootSlots::read(drive)?.failures(part).saturating_add(1);
    if count > RETRIES {
        return Ok(None);
    }
    if target == Target::Fastboot {
        // The ROM has cleared this request already.
        Request::Bootloader.write(drive)?;
    }
    BootSlots::edit(drive, |slots| {
        slots.count_failure(part);
        if target == Target::System {
            slots.refund_try(slot);
        }
    })?;
    // A disk that loses writes would otherwise have the device reset for ever.
    drive.flush_and_forget()?;
    demand!(
        BootSlots::read(drive)?.failures(part) == count,
        WriteLost,
        "the disk does not keep what is written"
    );
    Ok(Some(count))
}
