use alloc::format;
use alloc::string::String;
use core::fmt::Display;

/// The result of any step.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why a step failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    is_fatal: bool,
}

impl Error {
    /// A fault in what is on the disk. Another slot may do better.
    pub fn new(message: impl Display) -> Self {
        Self { message: format!("{message}"), is_fatal: false }
    }

    /// A fault of the platform, with which nothing may boot.
    pub fn fatal(message: impl Display) -> Self {
        Self { is_fatal: true, ..Self::new(message) }
    }

    /// Whether it is the platform's.
    pub fn is_fatal(&self) -> bool {
        self.is_fatal
    }

    /// Says what it is about.
    #[must_use]
    pub fn of(self, subject: impl Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }
}

impl From<avb::Error> for Error {
    fn from(error: avb::Error) -> Self {
        Self::new(error)
    }
}

impl From<avb_storage::Error> for Error {
    fn from(error: avb_storage::Error) -> Self {
        Self::fatal(error)
    }
}

/// An [`Error`] that is not fatal, from a format string.
#[macro_export]
macro_rules! fault {
    ($($message:tt)+) => {
        $crate::Error::new(format_args!($($message)+))
    };
}

/// Returns a [`fault`] unless the condition holds.
#[macro_export]
macro_rules! demand {
    ($condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            return Err($crate::fault!($($message)+).into());
        }
    }};
}
