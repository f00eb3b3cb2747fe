//! What BL2 asks of the platform's firmware: GBL_EFI_AVB_PROTOCOL, in Rust's terms. GBL is
//! Android's Generic Bootloader, which defines the protocol.

use core::ffi::CStr;
use core::fmt;

use crate::Cause;

/// Why a method of the protocol failed: libavb's error codes, and `Unsupported`, which the protocol
/// adds. Only [`Io`](Self::Io) leads to another try.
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

/// Whether the platform trusts the key that has signed a vbmeta.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyStatus {
    /// The key is the device's built-in one.
    Valid = 0,
    /// The device's user has enrolled the key.
    Custom = 1,
    /// The key is not trusted.
    Invalid = 2,
}

/// The result of verifying a boot, by Android's names for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Colour {
    /// Locked, and signed by the device's key.
    Green = 0,
    /// Locked, and signed by the user's key.
    Yellow = 1,
    /// Unlocked, so the images need not verify.
    Orange = 2,
    /// dm-verity has found a changed block, and the boot goes on. This loader falls back instead.
    RedEio = 3,
    /// The slot or recovery does not boot.
    Red = 4,
}

impl Colour {
    /// Every colour, each at the index that is its number in the protocol.
    pub const ALL: [Self; 5] = [Self::Green, Self::Yellow, Self::Orange, Self::RedEio, Self::Red];
}

impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["green", "yellow", "orange", "red_eio", "red"][*self as usize])
    }
}

/// The OS version and the security patch level of `boot`, then of `system`, then of `vendor`.
pub type Versions<'a> = [Option<&'a CStr>; 6];

/// The protocol's five methods. Any error stops the boot.
pub trait AvbOps {
    /// Judges the key of the top-level vbmeta, in AVB's format.
    fn validate_key(&self, key: &[u8], metadata: &[u8]) -> Result<KeyStatus, IoError>;

    /// Whether the device boots what does not verify.
    fn is_unlocked(&self) -> Result<bool, IoError>;

    /// The rollback index that is stored at `location`, which is 0 for BL1, 1 for BL2, and else an
    /// image's [register](crate::vbmeta::Image::register).
    fn rollback_index(&self, location: usize) -> Result<u64, IoError>;

    /// Raises a stored rollback index.
    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError>;

    /// Tells the platform the result of the verification, once, before anything boots. After a
    /// failure there are no versions.
    fn handle_result(&self, colour: Colour, versions: Versions<'_>) -> Result<(), IoError>;
}

impl From<IoError> for crate::Error {
    fn from(error: IoError) -> Self {
        let cause = if error == IoError::Io { Cause::BoardIo } else { Cause::PlatformFault };
        Self::new(cause, error).of("the platform's firmware")
    }
}
