//! Ending the VM on a failure, and text without a heap.

use core::ffi::CStr;
use core::fmt::Display;

use linux_calls::File;

/// Prints one line to the kernel's log.
macro_rules! say {
    ($($message:tt)+) => {{
        let line = format_args!("initramfs: {}\n", format_args!($($message)+));
        let _ = core::fmt::Write::write_fmt(&mut linux_calls::Log::default(), line);
    }};
}

/// Prints one line, and resets the VM.
macro_rules! fail {
    ($($message:tt)+) => {{
        say!($($message)+);
        linux_calls::end(false)
    }};
}

/// The value of `result`. On an error, it says that the init cannot do `what`, and resets the VM.
pub fn must<T>(result: Result<T, impl Display>, what: impl Display) -> T {
    result.unwrap_or_else(|error| fail!("cannot {what}: {error}"))
}

/// Reads a whole file into `buffer`, or resets the VM.
pub fn read<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    must(File::open(path).and_then(|file| file.read(buffer)), format_args!("read {path:?}"))
}

/// Copies `text` into a buffer of `zeroes`, so that it ends in a NUL.
pub fn c_string<'a>(text: &str, zeroes: &'a mut [u8]) -> &'a CStr {
    if text.len() >= zeroes.len() {
        fail!("cannot hold an argument of {} bytes", text.len());
    }
    zeroes[..text.len()].copy_from_slice(text.as_bytes());
    must(CStr::from_bytes_until_nul(zeroes), "hold an argument")
}
