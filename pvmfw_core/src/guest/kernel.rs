//! The check of the kernel's bytes against their signed digest.

use avb::{HashDescriptor, Hasher};

use super::unverified;
use crate::{Cause, Refusal};

/// A kernel whose bytes have matched their signed digest. Only [`KernelHash::finish`] makes one.
#[derive(Debug)]
pub(crate) struct MatchedKernel<'a> {
    digest: &'a [u8],
    signed_size: u64,
    running_size: u64,
}

impl<'a> MatchedKernel<'a> {
    pub fn digest(&self) -> &'a [u8] {
        self.digest
    }

    /// How many bytes of the kernel are signed. The rest of its region is the host's.
    pub fn signed_size(&self) -> u64 {
        self.signed_size
    }

    /// How much memory the kernel's own header asks for, or 0.
    pub fn running_size(&self) -> u64 {
        self.running_size
    }
}

/// A hash of the kernel that is under way.
pub(super) struct KernelHash<'a> {
    hasher: Hasher,
    /// The start of the kernel, as far as its descriptor covers it.
    signed: &'a [u8],
    /// The end of `signed` that is not hashed yet.
    rest: &'a [u8],
    expected: &'a [u8],
}

impl<'a> KernelHash<'a> {
    pub fn new(kernel: &'a [u8], boot: &HashDescriptor<'a>) -> Result<Self, Refusal> {
        let size = usize::try_from(boot.image_size).ok().filter(|&size| size > 0);
        let signed = size.and_then(|size| kernel.get(..size)).ok_or_else(mismatch)?;
        let hasher = Hasher::new(boot.algorithm, boot.salt);
        Ok(Self { hasher, signed, rest: signed, expected: boot.digest })
    }

    /// Gives `piece` to another hasher, and hashes as many bytes of the kernel meanwhile. The CPU
    /// does two hashes at once faster than one after the other.
    pub fn advance_with(&mut self, other: &mut Hasher, piece: &[u8]) {
        let (own, rest) = self.rest.split_at_checked(piece.len()).unwrap_or((self.rest, &[]));
        self.hasher.update_beside(own, other, piece);
        self.rest = rest;
    }

    /// Hashes the rest, and compares the digests.
    pub fn finish(mut self) -> Result<MatchedKernel<'a>, Refusal> {
        self.hasher.update(self.rest);
        if self.hasher.finish() != self.expected {
            return Err(mismatch());
        }
        Ok(MatchedKernel {
            digest: self.expected,
            signed_size: self.signed.len() as u64,
            running_size: arm64_image_size(self.signed).unwrap_or(0),
        })
    }
}

fn mismatch() -> Refusal {
    unverified(Cause::KernelDigest, &"the kernel does not match its signed digest")
}

/// How much memory a kernel takes as it runs, if it starts with an arm64 header. A kernel
/// without that header boots too.
pub fn arm64_image_size(kernel: &[u8]) -> Option<u64> {
    let header: &[u8; 64] = kernel.first_chunk()?;
    let image_size = header[16..].first_chunk().filter(|_| header[56..60] == *b"ARM\x64")?;
    Some(u64::from_le_bytes(*image_size))
}
