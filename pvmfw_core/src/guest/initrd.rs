//! The check of the initrd against its signed digest. It is read in pieces, so that a tool need
//! not hold a large one in memory.

use alloc::vec::Vec;

use avb::{HashDescriptor, Hasher};

use super::descriptors::Descriptors;
use super::unverified;
use crate::region::Region;
use crate::{Cause, Machine, Refusal};

/// An initrd that is read in pieces.
pub trait Initrd {
    /// Its size in bytes.
    fn size(&self) -> u64;

    /// Hands all of the initrd to `take`, in order. This may be called twice.
    fn stream(&self, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal>;
}

impl Initrd for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn stream(&self, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
        take(self);
        Ok(())
    }
}

/// An initrd in the guest's RAM.
pub(super) struct Loaded<'a>(pub Region, pub &'a dyn Machine);

impl Initrd for Loaded<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn stream(&self, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
        self.1.stream(self.0.range(), take)
    }
}

/// Gives a hasher the next piece of the initrd.
pub(super) type Update<'a> = dyn FnMut(&mut Hasher, &[u8]) + 'a;

/// An initrd that has matched a signed descriptor, or no initrd where none is signed. Only
/// [`verify`] makes one.
pub(super) struct MatchedInitrd<'a>(Option<HashDescriptor<'a>>);

impl<'a> MatchedInitrd<'a> {
    pub fn descriptor(&self) -> Option<HashDescriptor<'a>> {
        self.0
    }
}

/// Finds the descriptor that the initrd matches. Where both would, it is the normal one.
pub(super) fn verify<'a>(
    initrd: Option<&dyn Initrd>,
    descriptors: &Descriptors<'a>,
    update: &mut Update<'_>,
) -> Result<MatchedInitrd<'a>, Refusal> {
    let covered = [descriptors.initrd_normal, descriptors.initrd_debug];
    let mut candidates: Vec<_> = covered.into_iter().flatten().collect();
    let initrd = match (initrd, candidates.is_empty()) {
        (None, true) => return Ok(MatchedInitrd(None)),
        (None, false) => {
            return Err(unverified(
                Cause::InitrdMissing,
                &"the signature covers an initrd, but none is given",
            ));
        }
        (Some(_), true) => {
            return Err(unverified(
                Cause::InitrdUnsigned,
                &"an initrd is given, but the signature covers none",
            ));
        }
        (Some(initrd), false) => initrd,
    };
    let size = initrd.size();
    candidates.retain(|candidate| candidate.image_size == size);
    if candidates.is_empty() {
        return Err(unverified(
            Cause::InitrdDigest,
            &format_args!("the initrd has {size} bytes, which is not the signed size"),
        ));
    }
    let index = HashDescriptor::first_match_with(&candidates, size, |_, hasher| {
        initrd.stream(&mut |piece| update(hasher, piece))
    })?;
    let index = index.ok_or_else(|| {
        unverified(Cause::InitrdDigest, &"the initrd does not match its signed digest")
    })?;
    Ok(MatchedInitrd(candidates.get(index).copied()))
}
