//! How a boot ends when a check fails: a word for the host, a cause, and a line of text.

use alloc::boxed::Box;
use alloc::string::String;
use core::fmt;

use crate::Cause;

/// A [`Refusal`] with this [`Reason`], this [`Cause`] and a formatted message.
macro_rules! refusal {
    ($reason:ident, $cause:expr, $($message:tt)+) => {
        $crate::Refusal::with_cause($crate::Reason::$reason, $cause, format_args!($($message)+))
    };
}

/// The word that the host gets for a refusal. It displays as Android spells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The slot, the config data or its overlay.
    InvalidConfigData,
    /// The handover in the config data.
    InvalidDiceHandover,
    /// The host's tree.
    InvalidFdt,
    /// The kernel's place, or its rollback index.
    InvalidPayload,
    /// The initrd's place.
    InvalidRamdisk,
    /// The guest's signature, digests or properties.
    PayloadVerificationFailed,
    /// The guest's handover cannot be made.
    SecretDerivationFailed,
    /// No entropy, a failed hypercall, or a fault in the firmware.
    InternalError,
}

impl Reason {
    /// Every reason.
    pub const ALL: &[Self] = &[
        Self::InvalidConfigData,
        Self::InvalidDiceHandover,
        Self::InvalidFdt,
        Self::InvalidPayload,
        Self::InvalidRamdisk,
        Self::PayloadVerificationFailed,
        Self::SecretDerivationFailed,
        Self::InternalError,
    ];

    /// The word itself.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::InvalidConfigData => "PVM_FIRMWARE_INVALID_CONFIG_DATA",
            Self::InvalidDiceHandover => "PVM_FIRMWARE_INVALID_DICE_HANDOVER",
            Self::InvalidFdt => "PVM_FIRMWARE_INVALID_FDT",
            Self::InvalidPayload => "PVM_FIRMWARE_INVALID_PAYLOAD",
            Self::InvalidRamdisk => "PVM_FIRMWARE_INVALID_RAMDISK",
            Self::PayloadVerificationFailed => "PVM_FIRMWARE_PAYLOAD_VERIFICATION_FAILED",
            Self::SecretDerivationFailed => "PVM_FIRMWARE_SECRET_DERIVATION_FAILED",
            Self::InternalError => "PVM_FIRMWARE_INTERNAL_ERROR",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The end of a boot. It displays as its message: one printable line, with no secret in it. The
/// message may change from one release to the next, so a program should match on the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Refusal(Box<Details>);

/// Boxed, so that a refusal is one register wide on its way up.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    reason: Reason,
    cause: Cause,
    message: String,
}

impl Refusal {
    /// A refusal with the cause [`Cause::Other`].
    pub fn new(reason: Reason, message: fmt::Arguments<'_>) -> Self {
        Self::with_cause(reason, Cause::Other, message)
    }

    /// A refusal with this cause.
    #[cold]
    #[inline(never)]
    pub fn with_cause(reason: Reason, cause: Cause, message: fmt::Arguments<'_>) -> Self {
        Self(Box::new(Details { reason, cause, message: alloc::fmt::format(message) }))
    }

    /// The word for the host.
    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    /// The check that failed.
    pub fn cause(&self) -> Cause {
        self.0.cause
    }
}
