//! The reference driver of the AVB protocol.

use avb_storage::Client;

use super::{Board, Lifecycle, Lock, lock};
use crate::avb_ops::{AvbOps, Colour, IoError, KeyStatus, Versions};

/// An [`AvbOps`] that keeps its state in the secure element. It knows one key, and no user can
/// enrol another.
#[derive(Clone, Copy)]
pub struct Driver<'a> {
    board: &'a dyn Board,
    key_hash: [u8; 32],
}

impl<'a> Driver<'a> {
    /// A driver that trusts the key with this SHA-256. BL2's header has one for each lifecycle.
    pub fn new(board: &'a dyn Board, key_hash: [u8; 32]) -> Self {
        Self { board, key_hash }
    }
}

impl AvbOps for Driver<'_> {
    fn validate_key(&self, key: &[u8], _: &[u8]) -> Result<KeyStatus, IoError> {
        let is_ours =
            avb::PublicKey::parse(key).is_ok_and(|key| key.fingerprint() == self.key_hash);
        Ok(if is_ours { KeyStatus::Valid } else { KeyStatus::Invalid })
    }

    fn is_unlocked(&self) -> Result<bool, IoError> {
        let lock = Lock::read(self.board).or(Err(IoError::Io))?;
        Ok(match self.board.fuses().or(Err(IoError::Io))?.lifecycle {
            Lifecycle::Dev => true,
            Lifecycle::Locked => lock.is_unlocked,
            Lifecycle::Mfg | Lifecycle::Rma => false,
        })
    }

    fn rollback_index(&self, location: usize) -> Result<u64, IoError> {
        Ok(Client::select(self.board)?.index(location)?)
    }

    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError> {
        if index < self.rollback_index(location)? {
            return Err(IoError::InvalidValue);
        }
        Ok(Client::select(self.board)?.set_index(location, index)?)
    }

    fn handle_result(&self, colour: Colour, _: Versions<'_>) -> Result<(), IoError> {
        lock::record_boot_state(self.board, colour).or(Err(IoError::Io))
    }
}

impl From<avb_storage::Error> for IoError {
    fn from(error: avb_storage::Error) -> Self {
        if error == avb_storage::Error::NoRegister { Self::NoSuchValue } else { Self::Io }
    }
}

impl core::fmt::Debug for Driver<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Driver").finish_non_exhaustive()
    }
}
