//! What BL2 asks of the platform's firmware: GBL_EFI_AVB_PROTOCOL, in Rust's terms.

use core::ffi::CStr;
use core::fmt;

use crate::Cause;

/// libavb's results but for success, and the one that the protocol adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum IoError {
    #[error("there is no memory")]
    OutOfMemory,
    #[error("the hardware failed")]
    Io,
    #[error("there is no such value")]
    NoSuchValue,
    #[error("the range is outside the partition")]
    OutsidePartition,
    #[error("a value or its size is not valid")]
    InvalidValue,
    #[error("the buffer is too small")]
    InsufficientSpace,
    #[error("it is not supported")]
    Unsupported,
}

/// What the platform thinks of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyStatus {
    /// It is the device's.
    Valid = 0,
    /// The device's user has enrolled it.
    Custom = 1,
    /// It is neither.
    Invalid = 2,
}

/// The state of a boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Colour {
    /// Locked, and signed by the device's key.
    Green = 0,
    /// Locked, and signed by the user's key.
    Yellow = 1,
    /// Unlocked.
    Orange = 2,
    /// dm-verity has found a changed block, and the boot goes on. This loader falls back instead.
    RedEio = 3,
    /// It does not boot.
    Red = 4,
}

impl Colour {
    /// Each, at its number.
    pub const ALL: [Self; 5] = [Self::Green, Self::Yellow, Self::Orange, Self::RedEio, Self::Red];
}

impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["green", "yellow", "orange", "red_eio", "red"][*self as usize])
    }
}

/// The version and the security patch of boot, then of system, then of vendor.
pub type Versions<'a> = [Option<&'a CStr>; 6];

/// The protocol's five methods. Any error stops the boot.
pub trait AvbOps {
    /// Judges the key of the top-level vbmeta, in AVB's format.
    fn validate_key(&self, key: &[u8], metadata: &[u8]) -> Result<KeyStatus, IoError>;

    /// Whether the device boots what does not verify.
    fn is_unlocked(&self) -> Result<bool, IoError>;

    /// A stored rollback index.
    fn rollback_index(&self, location: usize) -> Result<u64, IoError>;

    /// Raises a stored rollback index.
    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError>;

    /// Takes the result, once, before anything boots. After a failure there are no versions.
    fn handle_result(&self, colour: Colour, versions: Versions<'_>) -> Result<(), IoError>;
}

impl From<IoError> for crate::Error {
    fn from(error: IoError) -> Self {
        let cause = if error == IoError::Io { Cause::BoardIo } else { Cause::PlatformFault };
        Self::new(cause, error).of("the platform's firmware")
    }
}
