//! The loader's error: a [`Cause`] for programs, and a message for people.

use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use crate::Cause;

/// The result of any step.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why a step failed. What happens next depends only on its [`cause`](Self::cause).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    cause: Cause,
    message: String,
}

impl Error {
    /// An error with this cause and message. [`fault`](crate::fault) takes a format string.
    pub fn new(cause: Cause, message: impl Display) -> Self {
        Self { cause, message: format!("{message}") }
    }

    /// A function for `map_err`, which gives another crate's error this cause.
    pub fn because<E: Display>(cause: Cause) -> impl Fn(E) -> Self {
        move |error| Self::new(cause, error)
    }

    /// The kind of the failure.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// [`Cause::is_fatal`] of its cause.
    pub fn is_fatal(&self) -> bool {
        self.cause.is_fatal()
    }

    /// [`Cause::is_io`] of its cause.
    pub fn is_io(&self) -> bool {
        self.cause.is_io()
    }

    /// The same message with another cause, for a caller that knows better what the failure means.
    #[must_use]
    pub fn with_cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    /// Puts `subject`, such as a partition's name, before the message.
    #[must_use]
    pub fn of(self, subject: impl Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }

    /// Tells the console of a refusal: one line with the message, and one with the code.
    pub fn report(&self, log: crate::Log<'_>) {
        log(format_args!("{self}"));
        log(format_args!("code: {}", self.cause.code()));
    }
}

impl From<avb::Error> for Error {
    fn from(error: avb::Error) -> Self {
        use avb::Error::{NoFooter, NoVbmeta, Signature, Unsigned, VbmetaHash, WrongKey};

        let cause = match error {
            NoFooter | NoVbmeta | Unsigned => Cause::Unsigned,
            WrongKey => Cause::WrongKey,
            VbmetaHash | Signature => Cause::BadSignature,
            _ => Cause::BadVbmeta,
        };
        Self::new(cause, error)
    }
}

impl From<android_images::Error> for Error {
    fn from(error: android_images::Error) -> Self {
        Self::new(Cause::BadImage, error)
    }
}

impl From<pvmfw_step::Error> for Error {
    fn from(error: pvmfw_step::Error) -> Self {
        use pvmfw_step::Error::{Handover, NoRoom, Size, TreeSize};

        let cause = match error {
            Handover(_) => Cause::PlatformFault,
            NoRoom { .. } | Size | TreeSize => Cause::TooLarge,
            _ => Cause::BadImage,
        };
        Self::new(cause, error)
    }
}

impl From<dtbo_apply::Error> for Error {
    fn from(error: dtbo_apply::Error) -> Self {
        Self::new(Cause::BadImage, error)
    }
}

impl From<avb_storage::Error> for Error {
    fn from(error: avb_storage::Error) -> Self {
        let cause = match error {
            avb_storage::Error::Transport | avb_storage::Error::Malformed => Cause::BoardIo,
            _ => Cause::BoardRefused,
        };
        Self::new(cause, error)
    }
}

/// Makes an [`Error`] from the name of a [`Cause`] and a format string.
#[macro_export]
macro_rules! fault {
    ($cause:ident, $($message:tt)+) => {
        $crate::Error::new($crate::Cause::$cause, format_args!($($message)+))
    };
}

/// Returns a [`fault`](crate::fault) with that cause and message, unless the condition holds.
#[macro_export]
macro_rules! demand {
    ($condition:expr, $cause:ident, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            return Err($crate::fault!($cause, $($message)+).into());
        }
    }};
}
