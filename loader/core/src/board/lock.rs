//! The lock state and the permission to unlock. Each is in a bound register of the secure element:
//! one that can be written with BOOT_PRIV, or while a configuration register has the value that it
//! is bound to.

use alloc::format;

use super::{Board, storage};
use crate::Result;
use crate::avb_ops::Colour;

/// The numbers of the two bound registers.
const PERMISSION: usize = 0;
const LOCK: usize = 1;
const VERSION: u8 = 1;
/// No configuration register ever has this value, so only BOOT_PRIV can change the lock.
const UNREACHABLE: [u8; 32] = [0xff; 32];
const ALLOWED: &[u8; 32] = b"the user allows unlocking\0\0\0\0\0\0\0";

/// The lock state. It is one register, so it changes all at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// Whether the user has unlocked the device.
    pub is_unlocked: bool,
    /// Random at first, and new at each change of the lock and at each factory reset. Every guest's
    /// secrets depend on it, so none survives either. It need not be secret, only never come back.
    pub nonce: [u8; 30],
}

impl Lock {
    /// Reads the lock state. A device without a valid one does not boot.
    pub fn read(board: &dyn Board) -> Result<Self> {
        match storage(board)?.bound(LOCK)? {
            [VERSION, flag @ (0 | 1), nonce @ ..] => Ok(Self { is_unlocked: flag == 1, nonce }),
            _ => Err(fault!(BoardRefused, "the secure element has no valid lock state")),
        }
    }

    /// The lock state after locking, unlocking or a factory reset. Its nonce is a hash of the old
    /// nonce, so no entropy is needed.
    #[must_use]
    pub fn changed(&self, is_unlocked: bool) -> Self {
        let digest = bcc_handover::Stage::digest(&self.nonce);
        Self { is_unlocked, nonce: core::array::from_fn(|at| digest[at]) }
    }

    /// Stores the lock state, which needs BOOT_PRIV.
    pub fn write(&self, board: &dyn Board) -> Result {
        let mut value = [VERSION; 32];
        value[1] = self.is_unlocked.into();
        value[2..].copy_from_slice(&self.nonce);
        Ok(storage(board)?.set_bound(LOCK, &value, &UNREACHABLE)?)
    }
}

/// Whether the user has allowed unlocking.
pub fn is_unlock_allowed(board: &dyn Board) -> Result<bool> {
    Ok(storage(board)?.bound(PERMISSION)? == *ALLOWED)
}

/// Allows or forbids unlocking. That needs BOOT_PRIV, or a system that has booted green.
pub fn allow_unlock(board: &dyn Board, is_allowed: bool) -> Result {
    let after_green = avb_storage::extended(&[0; 32], &measurement(Colour::Green));
    let value = if is_allowed { ALLOWED } else { &[0; 32] };
    Ok(storage(board)?.set_bound(PERMISSION, value, &after_green)?)
}

/// Extends the first configuration register with the boot's colour. It first binds the permission
/// to unlock to a green boot again, since the last system may have bound it to something else.
pub(super) fn record_boot_state(board: &dyn Board, colour: Colour) -> Result {
    allow_unlock(board, is_unlock_allowed(board)?)?;
    Ok(storage(board)?.extend(0, &measurement(colour)).map(drop)?)
}

/// The bytes with which a boot of this colour extends the configuration register.
fn measurement(colour: Colour) -> [u8; 32] {
    let text = format!("boot state: {colour}");
    core::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}
