//! A factory reset, which gives every guest new secrets.
//!
//! Those secrets depend on the lock's nonce, which only BOOT_PRIV can change. Code that runs
//! without it leaves a note in `misc`, and the ROM changes the nonce before it starts anything. The
//! nonce or the note always comes before the first write to the data, so a power cut never leaves
//! the old secrets on a device that looks wiped.

use alloc::vec;

use crate::board::{Board, Lock};
use crate::disk::{Drive, Source};
use crate::misc::{MISC, Request};
use crate::{Log, Result};

/// The partitions that hold the user's data and the keys to it.
pub(crate) const USER_DATA: [&str; 2] = ["metadata", "userdata"];
/// The note is in the vendor's part of `misc`, apart from the sectors that each boot may write.
const NOTE_OFFSET: u64 = 3584;
const NOTE: &[u8; 16] = b"pvmfw: new nonce";
const PIECE: u64 = 1 << 20;

/// Whether the next boot changes the guests' secrets.
pub fn is_pending(drive: &mut Drive<'_>) -> Result<bool> {
    Ok(has_note(drive)? || Request::is_wipe_asked(drive)?)
}

/// Does a factory reset from recovery: it has the next boot change the guests' secrets, and then
/// zeroes the user's data.
pub fn wipe(drive: &mut Drive<'_>) -> Result {
    leave_note(drive)?;
    let zeroes = vec![0; PIECE as usize];
    for name in USER_DATA {
        let size = drive.size(name)?;
        for offset in (0..size).step_by(zeroes.len()) {
            let zeroes = &zeroes[..(size - offset).min(PIECE) as usize];
            if !drive.read_vec(name, offset, zeroes.len()).is_ok_and(|found| found == zeroes) {
                drive.write(name, offset, zeroes)?;
            }
        }
    }
    drive.flush()
}

/// Whether `misc` has the note that asks the ROM for a new nonce.
pub(crate) fn has_note(drive: &mut Drive<'_>) -> Result<bool> {
    let has_room = drive.size(MISC)? >= NOTE_OFFSET + NOTE.len() as u64;
    Ok(has_room && drive.read_vec(MISC, NOTE_OFFSET, NOTE.len())? == NOTE)
}

/// Asks the ROM to change the nonce at the next boot. That needs no BOOT_PRIV.
pub(crate) fn leave_note(drive: &mut Drive<'_>) -> Result {
    drive.write(MISC, NOTE_OFFSET, NOTE)?;
    drive.flush()
}

/// Changes the nonce, and leaves the device locked or unlocked as it is. It needs BOOT_PRIV.
pub(crate) fn renew_nonce(board: &dyn Board) -> Result {
    let lock = Lock::read(board)?;
    lock.changed(lock.is_unlocked).write(board)
}

/// Changes the nonce if a factory reset is pending. The ROM calls this. A power cut may have the
/// nonce changed twice, which is harmless, since no system runs in between.
pub(crate) fn apply_if_pending(drive: &mut Drive<'_>, board: &dyn Board, log: Log<'_>) -> Result {
    if !is_pending(drive)? {
        return Ok(());
    }
    renew_nonce(board)?;
    log(format_args!("factory reset: every guest gets new secrets"));
    if has_note(drive)? {
        drive.write(MISC, NOTE_OFFSET, &[0; NOTE.len()])?;
        drive.flush()?;
    }
    Ok(())
}
