//! The kernel's own bytes.

use avb::{HashDescriptor, Hasher};

use super::unverified;
use crate::Refusal;

/// The start of `kernel`, as far as `boot` covers it.
pub(super) fn signed_part<'a>(
    kernel: &'a [u8],
    boot: &HashDescriptor<'_>,
) -> Result<&'a [u8], Refusal> {
    let size = usize::try_from(boot.image_size).ok().filter(|&size| size > 0);
    size.and_then(|size| kernel.get(..size)).ok_or_else(mismatch)
}

/// A hash of the kernel that is under way.
#[must_use]
pub(super) struct KernelHash<'a> {
    hasher: Hasher,
    rest: &'a [u8],
    expected: &'a [u8],
}

impl<'a> KernelHash<'a> {
    pub fn new(signed: &'a [u8], boot: &HashDescriptor<'a>) -> Self {
        Self { hasher: Hasher::new(boot.algorithm, boot.salt), rest: signed, expected: boot.digest }
    }

    /// Gives `piece` to another hasher, and takes as much of the kernel meanwhile.
    pub fn advance_with(&mut self, other: &mut Hasher, piece: &[u8]) {
        let (own, rest) = self.rest.split_at_checked(piece.len()).unwrap_or((self.rest, &[]));
        self.hasher.update_beside(own, other, piece);
        self.rest = rest;
    }

    pub fn finish(mut self) -> Result<(), Refusal> {
        self.hasher.update(self.rest);
        if self.hasher.finish() == self.expected { Ok(()) } else { Err(mismatch()) }
    }
}

fn mismatch() -> Refusal {
    unverified(&"the kernel does not match its signed digest")
}

/// How much memory a kernel takes as it runs, if it starts with an arm64 header. None is required.
pub fn arm64_image_size(kernel: &[u8]) -> Option<u64> {
    let header: &[u8; 64] = kernel.first_chunk()?;
    let image_size = header[16..].first_chunk().filter(|_| header[56..60] == *b"ARM\x64")?;
    Some(u64::from_le_bytes(*image_size))
}
