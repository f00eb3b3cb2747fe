//! Ending the VM on a failure, and text without a heap.

use core::ffi::CStr;
use core::fmt::{self, Display, Write};

use linux_calls::File;

macro_rules! say {
    ($($message:tt)+) => {{
        let line = format_args!("initramfs: {}\n", format_args!($($message)+));
        let _ = core::fmt::Write::write_fmt(&mut linux_calls::Log::default(), line);
    }};
}

macro_rules! fail {
    ($($message:tt)+) => {{
        say!($($message)+);
        linux_calls::end(false)
    }};
}

pub fn must<T>(result: Result<T, impl Display>, what: impl Display) -> T {
    result.unwrap_or_else(|error| fail!("cannot {what}: {error}"))
}

pub fn read<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    must(File::open(path).and_then(|file| file.read(buffer)), format_args!("read {path:?}"))
}

pub fn terminated<'a>(text: &str, zeroes: &'a mut [u8]) -> &'a CStr {
    must(Cursor(zeroes).write_str(text), "hold an argument");
    must(CStr::from_bytes_until_nul(zeroes), "hold an argument")
}

/// Writes text, and always leaves a NUL behind it.
pub struct Cursor<'a>(pub &'a mut [u8]);

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.0.split_off_mut(..text.len()).filter(|_| !self.0.is_empty());
        room.map(|room| room.copy_from_slice(text.as_bytes())).ok_or(fmt::Error)
    }
}
