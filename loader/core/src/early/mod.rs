//! The two stages before BL2: the ROM, which chooses a slot and verifies BL1, and BL1, which
//! verifies BL2. Unlike BL2, they let nothing pass on an unlocked device.

mod handoff;
mod retry;
mod stage;

use alloc::format;
use alloc::vec::Vec;

use bcc_handover::{Algorithm, Handover};

pub use self::handoff::{Handoff, Target};
pub use self::retry::retry;
use self::stage::VerifiedStage;
pub use self::stage::{Bootloader, NEXT_KEY, STAGES, key_property};
use crate::board::Board;
use crate::disk::Drive;
use crate::misc::{BootSlot, BootSlots, FailingPart, RETRIES, Request};
use crate::{Cause, Error, Log, Result, factory_reset};

/// The verified stage that is to start next.
#[derive(Debug)]
pub struct NextStage {
    /// The stage's program.
    pub program: Vec<u8>,
    /// What the stage must be given.
    pub handoff: Handoff,
}

/// A function that checks whether the platform could start a verified program, without starting it.
pub type Probe<'a> = &'a dyn Fn(&[u8]) -> Result;

/// Chooses what to boot, verifies that slot's BL1, and takes the first DICE step. It returns
/// nothing after an I/O error, and the caller must then reset.
pub fn rom_or_reset(
    drive: &mut Drive<'_>,
    board: &dyn Board,
    probe: Probe<'_>,
    log: Log<'_>,
) -> Result<Option<NextStage>> {
    let request = Request::read(drive)?;
    let tidied = BootSlots::edit(drive, BootSlots::begin_boot).and_then(|()| match request {
        Request::Recovery => Ok(()),
        _ => Request::forget_wipe(drive),
    });
    // A disk that takes no more writes can still boot a successful slot.
    if let Err(error) = tidied {
        log(format_args!("{error}"));
    }
    let slots = BootSlots::read(drive)?;
    if let Err(error) = factory_reset::apply_if_pending(drive, board, log) {
        return retry(drive, Target::Recovery, slots.current(), error, log).map(|()| None);
    }

    let may_boot = |&slot: &BootSlot| request == Request::Nothing && slots.get(slot).is_bootable();
    for slot in slots.ranked().into_iter().filter(may_boot) {
        if slots.failures(FailingPart::Slot(slot)) >= RETRIES {
            fault!(DiskIo, "slot {slot} is passed over this time, since it cannot be read")
                .report(log);
            continue;
        }
        // The try is spent before anything of the slot runs, since that may never return.
        if let Err(error) = BootSlots::edit(drive, |slots| slots.attempt(slot)) {
            error.of(format_args!("slot {slot} is skipped")).report(log);
            continue;
        }
        match load_bl1(drive, board, probe, Target::System, slot) {
            Err(error) if error.is_io() => match retry(drive, Target::System, slot, error, log) {
                Ok(()) => return Ok(None),
                Err(error) => {
                    // Nothing of the slot has run, so it keeps its try.
                    let _ = BootSlots::edit(drive, |slots| slots.refund_try(slot));
                    if error.is_fatal() {
                        return Err(error);
                    }
                    error.of(format_args!("slot {slot} is skipped")).report(log);
                }
            },
            Err(error) => give_up_slot(drive, slot, error, log)?,
            Ok(next) => return Ok(Some(next)),
        }
    }

    let mut target = Target::Recovery;
    match request {
        Request::Nothing => fault!(NoBootableSlot, "no slot is bootable").report(log),
        Request::Bootloader => {
            Request::Nothing.write(drive)?;
            target = Target::Fastboot;
        }
        Request::Recovery | Request::Fastbootd => {}
    }
    let mut failure = fault!(NoBootloader, "neither bootloader verifies");
    for slot in slots.ranked() {
        match load_bl1(drive, board, probe, target, slot) {
            Ok(next) => return Ok(Some(next)),
            Err(error) if error.is_fatal() => {
                failure = error;
                break;
            }
            Err(error) => {
                error.clone().of(format_args!("slot {slot}")).report(log);
                if error.is_io() {
                    failure = error;
                }
            }
        }
    }
    retry(drive, target, slots.current(), failure, log).map(|()| None)
}

/// Like [`rom_or_reset`], but after an I/O error it starts over without a reset, within the same
/// bound.
pub fn rom(
    drive: &mut Drive<'_>,
    board: &dyn Board,
    probe: Probe<'_>,
    log: Log<'_>,
) -> Result<NextStage> {
    loop {
        if let Some(next) = rom_or_reset(drive, board, probe, log)? {
            return Ok(next);
        }
    }
}

/// Verifies the BL1 of `slot` against the fuses, and derives its secrets from the device's.
fn load_bl1(
    drive: &mut Drive<'_>,
    board: &dyn Board,
    probe: Probe<'_>,
    target: Target,
    slot: BootSlot,
) -> Result<NextStage> {
    let image = Bootloader::read(drive, &format!("bootloader{}", slot.suffix()))?;
    let bl1 = VerifiedStage::verify(&image, 0, &board.fuses()?.root_key_hash, board)?;
    probe(bl1.program)?;
    // On the way to recovery or fastboot, BL1 has no slot to give up if BL2 is bad. So BL2 is
    // checked here, where the other bootloader can still be tried.
    if target != Target::System {
        probe(VerifiedStage::verify(bl1.rest, 1, &bl1.next_key_hash, board)?.program)?;
    }
    let handover = Handover::create(&*board.take_secret()?, Algorithm::Ed25519, &bl1.measure());
    let handover = handover.map_err(Error::because(Cause::PlatformFault))?;
    let handoff =
        Handoff { target, slot, key_hash: bl1.next_key_hash, handover, bl2: bl1.rest.into() };
    Ok(NextStage { program: bl1.program.into(), handoff })
}

/// Verifies BL2, and takes the second DICE step.
pub fn bl1(handoff: &Handoff, board: &dyn Board) -> Result<NextStage> {
    let bl2 = VerifiedStage::verify(&handoff.bl2, 1, &handoff.key_hash, board)?;
    let handover = Handover::verify(&handoff.handover).and_then(|own| own.derive(&bl2.measure()));
    let handover = handover.map_err(Error::because(Cause::PlatformFault))?;
    let handoff = Handoff { key_hash: bl2.next_key_hash, handover, bl2: Vec::new(), ..*handoff };
    Ok(NextStage { program: bl2.program.into(), handoff })
}

/// Marks `slot` unbootable after its `error`, so that the next reset tries something else. A fatal
/// error is returned instead. An I/O error marks no slot, and goes to [`retry`].
pub fn give_up_slot(drive: &mut Drive<'_>, slot: BootSlot, error: Error, log: Log<'_>) -> Result {
    if error.is_io() || error.is_fatal() {
        return retry(drive, Target::System, slot, error, log);
    }
    error.of(format_args!("slot {slot} is unbootable")).report(log);
    BootSlots::edit(drive, |slots| slots.mark_unbootable(slot))
        .map_err(|error| error.with_cause(Cause::MiscUnwritable))
}
