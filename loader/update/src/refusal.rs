//! The client's errors are `anyhow`'s, so that each can say what it was about. Those that are
//! refusals hold a `loader_core::Error`, and with it a [`Cause`].

use loader_core::Cause;

/// The cause of the outermost refusal in `error`. A missing file or a wrong call has none.
pub fn cause_of(error: &anyhow::Error) -> Option<Cause> {
    error.downcast_ref().map(loader_core::Error::cause)
}

/// Like `anyhow::bail`, with the name of a [`Cause`] before the format string.
macro_rules! refuse {
    ($($fault:tt)+) => {
        return Err(loader_core::fault!($($fault)+).into())
    };
}
