//! The two large buffers: for loading the system, and for fastboot's downloads.

use core::ops::Range;

use crate::avb_ops::IoError;
use crate::{Error, Result};

/// One of the two buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are their names")]
pub enum BufferKind {
    OsLoad,
    Fastboot,
}

impl BufferKind {
    /// Both buffers.
    pub const ALL: [Self; 2] = [Self::OsLoad, Self::Fastboot];

    /// The buffer's name, which is its image type for `GetBuffer()`.
    pub fn name(self) -> &'static str {
        ["os_load", "fastboot"][self as usize]
    }

    /// The buffer's size in bytes, unless the platform names another.
    pub fn default_size(self) -> usize {
        [256 << 20, 512 << 20][self as usize]
    }
}

/// Where a buffer is to come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The platform has set these addresses aside.
    Reserved(Range<usize>),
    /// The loader allocates this many bytes.
    Allocate(usize),
}

impl Origin {
    /// Checks the `answer` of `GetBuffer()`: an address or 0, and a size. A platform without the
    /// protocol counts as answering [`IoError::Unsupported`]. `held` is where the other buffer
    /// lies, or is empty.
    pub fn choose(
        kind: BufferKind,
        answer: Result<(usize, usize), IoError>,
        held: &Range<usize>,
    ) -> Result<Self> {
        let refuse = |why| Err(fault!(BadBuffer, "the platform's {} buffer {why}", kind.name()));
        match answer {
            Err(IoError::Unsupported) => Ok(Self::Allocate(kind.default_size())),
            Err(error) => Err(Error::from(error).of(format_args!("the {} buffer", kind.name()))),
            Ok((_, 0)) => refuse("is empty"),
            Ok((start, size)) if start.saturating_add(size) > isize::MAX as usize => {
                refuse("wraps")
            }
            Ok((0, size)) => Ok(Self::Allocate(size)),
            Ok((start, size)) if start < held.end && held.start < start + size => {
                refuse("overlaps another")
            }
            Ok((start, size)) => Ok(Self::Reserved(start..start + size)),
        }
    }
}

/// What is left of the OS load buffer.
pub(crate) struct Arena<'a>(pub &'a mut [u8]);

impl<'a> Arena<'a> {
    /// Takes the next `size` bytes at an aligned address. They are not cleared.
    pub fn take(&mut self, size: u64, alignment: usize) -> Result<&'a mut [u8]> {
        let left = self.align(alignment);
        let piece = usize::try_from(size).ok().and_then(|size| self.0.split_off_mut(..size));
        piece.ok_or_else(|| {
            fault!(TooLarge, "it needs {size} bytes of the load buffer, and {left} are left")
        })
    }

    /// Copies `parts` one behind the other to an aligned address. With `pads`, zeroes follow up to
    /// the next aligned address.
    pub fn join(&mut self, parts: &[&[u8]], alignment: usize, pads: bool) -> Result<&'a mut [u8]> {
        let size: usize = parts.iter().map(|part| part.len()).sum();
        let whole =
            self.take(size.next_multiple_of(if pads { alignment } else { 1 }) as u64, alignment)?;
        let mut at = 0;
        for part in parts {
            whole[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        whole[at..].fill(0);
        Ok(whole)
    }

    /// Skips to an aligned address, and returns how much is then left.
    pub fn align(&mut self, alignment: usize) -> usize {
        let skip = self.0.as_ptr().addr().wrapping_neg() % alignment;
        let _ = self.0.split_off_mut(..skip.min(self.0.len()));
        self.0.len()
    }
}

/// The addresses of `bytes`. UEFI maps memory one to one.
pub(crate) fn addresses(bytes: &[u8]) -> Range<u64> {
    let start = bytes.as_ptr().addr() as u64;
    start..start + bytes.len() as u64
}
