//! The policy for a guest's AVB signature.

mod descriptors;
mod initrd;
mod properties;

use alloc::string::String;
use core::fmt;

use avb::{Footer, HashDescriptor, PublicKey, Unverified, Vbmeta};

use self::descriptors::Descriptors;
pub use self::initrd::Initrd;
pub(crate) use self::properties::{Capability, Properties};
use crate::config::Keys;
use crate::placement::Placement;
use crate::region::Region;
use crate::{Machine, Refusal};

/// A guest in RAM that a trusted key signed. The only source of an entry point.
pub(crate) struct Guest<'a> {
    pub entry: u64,
    pub initrd: Option<Region>,
    pub contents: SignedGuest<'a>,
}

impl<'a> Guest<'a> {
    pub fn verify(
        placement: &Placement,
        keys: &Keys<'a>,
        machine: &'a dyn Machine,
    ) -> Result<Self, Refusal> {
        let kernel = machine.memory(placement.kernel.range())?;
        let initrd = placement.initrd.map(|region| initrd::Loaded(region, machine));
        let contents =
            SignedKernel::under(kernel, keys)?.with_initrd(initrd.as_ref().map(|it| it as _))?;
        Ok(Self { entry: placement.kernel.start(), initrd: placement.initrd, contents })
    }
}

/// A kernel that a trusted key signed, with descriptors that the firmware allows. It is not a guest
/// until its initrd, or the lack of one, is checked too.
pub struct SignedKernel<'a> {
    signer: PublicKey<'a>,
    vbmeta: Vbmeta<'a>,
    descriptors: Descriptors<'a>,
    boot: HashDescriptor<'a>,
    running_size: u64,
}

impl<'a> SignedKernel<'a> {
    /// Checks `kernel` as a boot would, under a trusted `key` in AVB's format.
    pub fn verify(kernel: &'a [u8], key: &'a [u8]) -> Result<Self, Refusal> {
        Self::under(kernel, &Keys::new(key)?)
    }

    fn under(kernel: &'a [u8], keys: &Keys<'a>) -> Result<Self, Refusal> {
        let (signer, vbmeta) = verify_vbmeta(kernel, keys)?;
        let descriptors = Descriptors::read(&vbmeta)?;
        let boot =
            descriptors.kernel.ok_or_else(|| unverified(&"no hash descriptor names boot"))?;
        if boot.image_size == 0 || !boot.matches(kernel) {
            return Err(unverified(&"the kernel does not match its signed digest"));
        }
        let running_size = arm64_image_size(kernel).filter(|_| boot.image_size >= 64).unwrap_or(0);
        Ok(Self { signer, vbmeta, descriptors, boot, running_size })
    }

    /// Checks the initrd as a boot would.
    pub fn with_initrd(self, initrd: Option<&dyn Initrd>) -> Result<SignedGuest<'a>, Refusal> {
        let Self { signer, vbmeta, descriptors, boot, running_size } = self;
        let initrd = initrd::verify(initrd, &descriptors)?;
        Ok(SignedGuest {
            signer,
            kernel_digest: boot.digest,
            initrd_digest: initrd.map(|descriptor| descriptor.digest),
            signed_size: boot.image_size,
            running_size,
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

impl fmt::Debug for SignedKernel<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignedKernel").field("boot", &self.boot).finish_non_exhaustive()
    }
}

/// What the signature vouches for, once the kernel and the initrd have both matched it.
#[derive(Debug)]
pub struct SignedGuest<'a> {
    pub(crate) signer: PublicKey<'a>,
    pub(crate) kernel_digest: &'a [u8],
    pub(crate) initrd_digest: Option<&'a [u8]>,
    pub(crate) command_line: Option<String>,
    /// How many bytes of the kernel are signed. The rest of its region is the host's.
    pub(crate) signed_size: u64,
    /// How much memory the kernel's own header asks for, or 0.
    pub(crate) running_size: u64,
    pub(crate) rollback_index: u64,
    pub(crate) debuggable: bool,
    pub(crate) properties: Properties<'a>,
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

/// How much memory a kernel takes as it runs, if it starts with an arm64 header. None is required.
pub fn arm64_image_size(kernel: &[u8]) -> Option<u64> {
    let header: &[u8; 64] = kernel.first_chunk()?;
    let image_size = header[16..].first_chunk().filter(|_| header[56..60] == *b"ARM\x64")?;
    Some(u64::from_le_bytes(*image_size))
}
