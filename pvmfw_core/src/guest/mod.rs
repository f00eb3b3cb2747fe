//! The policy for a guest's AVB signature.

mod descriptors;
mod properties;

use alloc::string::String;
use core::fmt;

use avb::{Footer, HashDescriptor, PublicKey, Unverified, Vbmeta};

use self::descriptors::Descriptors;
pub(crate) use self::properties::{Capability, Properties};
use crate::config::Keys;
use crate::placement::Placement;
use crate::region::Region;
use crate::{Machine, Refusal};

/// A guest in RAM that a trusted key signed. The only source of an entry point.
pub(crate) struct Guest<'a> {
    pub entry: u64,
    pub initrd: Option<Region>,
    pub contents: Contents<'a>,
}

impl<'a> Guest<'a> {
    pub fn verify(
        placement: &Placement,
        keys: &Keys<'a>,
        machine: &'a dyn Machine,
    ) -> Result<Self, Refusal> {
        let kernel = machine.memory(placement.kernel.range())?;
        let initrd = placement.initrd.map(|region| machine.memory(region.range())).transpose()?;
        let contents = Contents::verify(kernel, initrd, keys)?;
        Ok(Self { entry: placement.kernel.start(), initrd: placement.initrd, contents })
    }
}

/// What the signature vouches for.
pub(crate) struct Contents<'a> {
    pub signer: PublicKey<'a>,
    pub kernel_digest: &'a [u8],
    pub initrd_digest: Option<&'a [u8]>,
    pub command_line: Option<String>,
    /// How many bytes of the kernel are signed. The rest of its region is the host's.
    pub signed_size: u64,
    /// How much memory the kernel's own header asks for, or 0.
    pub running_size: u64,
    pub rollback_index: u64,
    pub debuggable: bool,
    pub properties: Properties<'a>,
}

impl<'a> Contents<'a> {
    pub fn verify(
        kernel: &'a [u8],
        initrd: Option<&[u8]>,
        keys: &Keys<'a>,
    ) -> Result<Self, Refusal> {
        let (signer, vbmeta) = verify_vbmeta(kernel, keys)?;
        let descriptors = Descriptors::read(&vbmeta)?;

        let boot =
            descriptors.kernel.ok_or_else(|| unverified(&"no hash descriptor names boot"))?;
        if boot.image_size == 0 || !boot.matches(kernel) {
            return Err(unverified(&"the kernel does not match its signed digest"));
        }
        let initrd = verify_initrd(initrd, &descriptors)?;
        Ok(Self {
            signer,
            kernel_digest: boot.digest,
            initrd_digest: initrd.map(|descriptor| descriptor.digest),
            signed_size: boot.image_size,
            running_size: arm64_image_size(kernel).filter(|_| boot.image_size >= 64).unwrap_or(0),
            // As on Android, an index that belongs to another location is not the guest's.
            rollback_index: if vbmeta.rollback_location() == 0 {
                vbmeta.rollback_index()
            } else {
                0
            },
            debuggable: initrd.is_some() && initrd == descriptors.initrd_debug,
            command_line: descriptors.command_line,
            properties: descriptors.properties,
        })
    }
}

fn unverified(why: &dyn fmt::Display) -> Refusal {
    refusal!(PayloadVerificationFailed, "guest: {why}")
}

fn verify_vbmeta<'a>(
    kernel: &'a [u8],
    keys: &Keys<'a>,
) -> Result<(PublicKey<'a>, Vbmeta<'a>), Refusal> {
    let claimed = Footer::parse(kernel).and_then(|footer| Unverified::parse(footer.vbmeta()));
    let claimed = claimed.map_err(|error| unverified(&error))?;
    let signer = keys.find(claimed.key()).ok_or_else(|| {
        let [theirs, ours] =
            [claimed.key(), keys.built_in].map(|key| hex::encode(&key.fingerprint()[..8]));
        unverified(&format_args!("it is signed by key {theirs}, but the firmware trusts {ours}"))
    })?;
    let vbmeta = claimed.verify(signer).map_err(|error| unverified(&error))?;
    if vbmeta.verification_disabled() {
        return Err(unverified(&"the vbmeta turns verification off"));
    }
    Ok((signer, vbmeta))
}

/// The descriptor that the initrd matches. Where both would, it is the normal one.
fn verify_initrd<'a>(
    initrd: Option<&[u8]>,
    descriptors: &Descriptors<'a>,
) -> Result<Option<HashDescriptor<'a>>, Refusal> {
    let covered = [descriptors.initrd_normal, descriptors.initrd_debug];
    let mut candidates: alloc::vec::Vec<_> = covered.into_iter().flatten().collect();
    let initrd = match (initrd, candidates.is_empty()) {
        (None, true) => return Ok(None),
        (None, false) => {
            return Err(unverified(&"the signature covers an initrd, but none is given"));
        }
        (Some(_), true) => {
            return Err(unverified(&"an initrd is given, but the signature covers none"));
        }
        (Some(initrd), false) => initrd,
    };
    candidates.retain(|candidate| candidate.image_size == initrd.len() as u64);
    if candidates.is_empty() {
        return Err(unverified(&format_args!(
            "the initrd has {} bytes, which is not the signed size",
            initrd.len()
        )));
    }
    let index = HashDescriptor::first_match(&candidates, initrd);
    let index = index.ok_or_else(|| unverified(&"the initrd does not match its signed digest"))?;
    Ok(candidates.get(index).copied())
}

/// How much memory a kernel takes as it runs, if it starts with an arm64 header. None is required.
pub fn arm64_image_size(kernel: &[u8]) -> Option<u64> {
    let header: &[u8; 64] = kernel.first_chunk()?;
    let image_size = header[16..].first_chunk().filter(|_| header[56..60] == *b"ARM\x64")?;
    Some(u64::from_le_bytes(*image_size))
}
