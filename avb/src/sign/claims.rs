//! A vbmeta taken at its word.

use alloc::string::String;

use super::algorithm_name;
use crate::layout::Header;
use crate::vbmeta::{algorithms, split};
use crate::{Descriptor, Error, PublicKey};

/// What a vbmeta says, whether or not anyone signed it. It is for showing to a person. To act on a
/// vbmeta, use [`Vbmeta`](crate::Vbmeta).
#[derive(Clone, Copy, Debug)]
pub struct Claims<'a> {
    header: &'a Header,
    key: &'a [u8],
    descriptors: &'a [u8],
}

impl<'a> Claims<'a> {
    /// Reads the vbmeta at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, [_, auxiliary]) = split(bytes)?;
        let descriptors = header.descriptors.within(auxiliary, "list of descriptors")?;
        Ok(Self { header, key: header.key.within(auxiliary, "key")?, descriptors })
    }

    /// The signature's algorithm as avbtool names it, if it is one of the six.
    pub fn algorithm(&self) -> Option<String> {
        let (_, (hash, bits)) = algorithms().find(|known| self.header.algorithm == known.0)?;
        Some(algorithm_name(hash, bits))
    }

    /// The key, if there is a well-formed one.
    pub fn key(&self) -> Option<PublicKey<'a>> {
        PublicKey::parse(self.key).ok()
    }

    /// The rollback index, and which of a device's stored indexes it belongs to.
    pub fn rollback(&self) -> (u64, u32) {
        (self.header.rollback_index.get(), self.header.rollback_location.get())
    }

    /// The header's flags.
    pub fn flags(&self) -> u32 {
        self.header.flags.get()
    }

    /// The signer's name for itself.
    pub fn release(&self) -> &'a [u8] {
        self.header.release.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The descriptors, in order. The first error is the last item.
    pub fn descriptors(&self) -> impl Iterator<Item = Result<Descriptor<'a>, Error>> + use<'a> {
        Descriptor::read_all(self.descriptors)
    }
}
