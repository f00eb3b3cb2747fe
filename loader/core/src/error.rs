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
    is_io: bool,
}

impl Error {
    /// A fault in what is on the disk. Another slot may do better.
    pub fn new(message: impl Display) -> Self {
        Self { message: format!("{message}"), is_fatal: false, is_io: false }
    }

    /// A fault of the platform, with which nothing may boot.
    pub fn fatal(message: impl Display) -> Self {
        Self { is_fatal: true, ..Self::new(message) }
    }

    /// Whether it is the platform's.
    pub fn is_fatal(&self) -> bool {
        self.is_fatal
    }

    /// Makes it a failure to reach the disk or the board. That says nothing about what they hold, so
    /// the boot is tried again, and no slot is marked.
    #[must_use]
    pub fn into_io(self) -> Self {
        Self { is_io: true, ..self }
    }

    /// Whether it is a failure to reach the disk or the board.
    pub fn is_io(&self) -> bool {
        self.is_io
    }

    /// Makes it the platform's. An I/O error stays one.
    #[must_use]
    pub fn into_fatal(self) -> Self {
        Self { is_fatal: true, ..self }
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

impl From<android_images::Error> for Error {
    fn from(error: android_images::Error) -> Self {
        Self::new(error)
    }
}

impl From<avb_storage::Error> for Error {
    fn from(error: avb_storage::Error) -> Self {
        let is_io = matches!(error, avb_storage::Error::Transport | avb_storage::Error::Malformed);
        Self { is_io, ..Self::fatal(error) }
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
