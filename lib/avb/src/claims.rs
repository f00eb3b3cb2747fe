//! Reads a vbmeta without checking its signature.

use alloc::string::String;

use crate::algorithm::Algorithm;
use crate::layout::Header;
use crate::vbmeta::split;
use crate::{Descriptor, Error, HashAlgorithm, PublicKey};

/// What a vbmeta says, whether or not anyone signed it. It is for showing to a person, and for an
/// unlocked device. To trust a vbmeta, use [`Vbmeta`](crate::Vbmeta).
#[derive(Clone, Copy, Debug)]
pub struct Claims<'a> {
    bytes: &'a [u8],
    pub(crate) header: &'a Header,
    auxiliary: &'a [u8],
    key: &'a [u8],
    pub(crate) descriptors: &'a [u8],
}

impl<'a> Claims<'a> {
    /// Reads the vbmeta at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, [authentication, auxiliary]) = split(bytes)?;
        let bytes = &bytes[..size_of::<Header>() + authentication.len() + auxiliary.len()];
        let descriptors = header.descriptors.within(auxiliary, "list of descriptors")?;
        Ok(Self {
            bytes,
            header,
            auxiliary,
            key: header.key.within(auxiliary, "key")?,
            descriptors,
        })
    }

    /// The signature's algorithm as avbtool names it, if it is a known one.
    pub fn algorithm(&self) -> Option<String> {
        Algorithm::numbered(self.header.algorithm.get()).map(Algorithm::name)
    }

    /// The header and its two blocks, without what follows them.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The hash algorithm of the signature, if that is RSA's.
    pub fn hash(&self) -> Option<HashAlgorithm> {
        Algorithm::numbered(self.header.algorithm.get())?.hash
    }

    /// What the signer says about its key. Most signers leave it empty.
    pub fn key_metadata(&self) -> &'a [u8] {
        self.header.key_metadata.within(self.auxiliary, "key's metadata").unwrap_or_default()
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

    /// The release string, in which the signing program names itself.
    pub fn release(&self) -> &'a [u8] {
        self.header.release.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The descriptors, in order. The iterator ends after the first error.
    pub fn descriptors(&self) -> impl Iterator<Item = Result<Descriptor<'a>, Error>> + use<'a> {
        Descriptor::read_all(self.descriptors)
    }
}
