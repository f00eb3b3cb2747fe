//! The policy for a guest's AVB signature.

mod descriptors;
mod initrd;
mod kernel;
mod properties;

use alloc::string::String;
use core::fmt;

use avb::{Footer, HashDescriptor, Hasher, PublicKey, Unverified, Vbmeta};

use self::descriptors::Descriptors;
pub use self::initrd::Initrd;
use self::kernel::KernelHash;
pub use self::kernel::arm64_image_size;
pub(crate) use self::properties::{Capability, Properties};
use crate::config::Keys;
use crate::placement::{Needs, Placement};
use crate::region::Region;
use crate::{Console, Machine, Refusal};

/// A guest in RAM that a trusted key signed. The only source of an entry point.
pub(crate) struct VerifiedGuest<'a> {
    pub entry: u64,
    pub initrd: Option<Region>,
    pub contents: SignedGuest<'a>,
}

impl<'a> VerifiedGuest<'a> {
    #[inline(never)]
    pub fn verify(
        placement: &Placement,
        keys: &Keys<'a>,
        machine: &'a dyn Machine,
    ) -> Result<Self, Refusal> {
        let kernel = machine.memory(placement.kernel.range())?;
        let initrd = placement.initrd.map(|region| initrd::Loaded(region, machine));
        let (signature, mut hash) = Signature::verify(kernel, keys)?;
        // The two are hashed side by side. If both are wrong, the refusal names the kernel.
        let contents = signature
            .with_initrd(initrd.as_ref().map(|it| it as _), &mut |hasher, piece| {
                hash.advance_with(hasher, piece)
            });
        hash.finish()?;
        Ok(Self { entry: placement.kernel.start(), initrd: placement.initrd, contents: contents? })
    }

    pub fn needs(&self) -> Needs {
        Needs {
            page_size: self.contents.properties.page_size,
            running_size: self.contents.running_size,
        }
    }
}

/// A kernel that a trusted key signed, with descriptors that the firmware allows. It is not a guest
/// until its initrd, or the lack of one, is checked too.
pub struct SignedKernel<'a>(Signature<'a>);

impl<'a> SignedKernel<'a> {
    /// Checks `kernel` as a boot would, under a trusted `key` in AVB's format.
    pub fn verify(kernel: &'a [u8], key: &'a [u8]) -> Result<Self, Refusal> {
        let (signature, hash) = Signature::verify(kernel, &Keys::new(key)?)?;
        hash.finish().map(|()| Self(signature))
    }

    /// Checks the initrd as a boot would.
    pub fn with_initrd(self, initrd: Option<&dyn Initrd>) -> Result<SignedGuest<'a>, Refusal> {
        self.0.with_initrd(initrd, &mut Hasher::update)
    }
}

/// A vbmeta that a trusted key signed, with descriptors that the firmware allows.
struct Signature<'a> {
    signer: PublicKey<'a>,
    vbmeta: Vbmeta<'a>,
    descriptors: Descriptors<'a>,
    boot: HashDescriptor<'a>,
    running_size: u64,
}

impl<'a> Signature<'a> {
    /// It says nothing of the kernel until the hash has finished.
    fn verify(kernel: &'a [u8], keys: &Keys<'a>) -> Result<(Self, KernelHash<'a>), Refusal> {
        let (signer, vbmeta) = verify_vbmeta(kernel, keys)?;
        let descriptors = Descriptors::read(&vbmeta)?;
        let boot =
            descriptors.kernel.ok_or_else(|| unverified(&"no hash descriptor names boot"))?;
        let signed = kernel::signed_part(kernel, &boot)?;
        let running_size = arm64_image_size(signed).unwrap_or(0);
        Ok((
            Self { signer, vbmeta, descriptors, boot, running_size },
            KernelHash::new(signed, &boot),
        ))
    }

    fn with_initrd(
        self,
        initrd: Option<&dyn Initrd>,
        update: &mut initrd::Update<'_>,
    ) -> Result<SignedGuest<'a>, Refusal> {
        let Self { signer, vbmeta, descriptors, boot, running_size } = self;
        let initrd = initrd::verify(initrd, &descriptors, update)?;
        // As on Android, an index that belongs to another location is not the guest's.
        let is_own = vbmeta.rollback_location() == 0;
        Ok(SignedGuest {
            signer,
            kernel_digest: boot.digest,
            initrd_digest: initrd.map(|descriptor| descriptor.digest),
            signed_size: boot.image_size,
            running_size,
            rollback_index: if is_own { vbmeta.rollback_index() } else { 0 },
            debuggable: initrd.is_some() && initrd == descriptors.initrd_debug,
            command_line: descriptors.command_line,
            first_line_size: descriptors.first_line_size,
            properties: descriptors.properties,
        })
    }
}

impl fmt::Debug for SignedKernel<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignedKernel").field("boot", &self.0.boot).finish_non_exhaustive()
    }
}

/// What the signature vouches for, once the kernel and the initrd have both matched it.
#[derive(Debug)]
pub struct SignedGuest<'a> {
    pub(crate) signer: PublicKey<'a>,
    pub(crate) kernel_digest: &'a [u8],
    pub(crate) initrd_digest: Option<&'a [u8]>,
    pub(crate) command_line: Option<String>,
    /// How many bytes of the command line come from its first descriptor.
    first_line_size: usize,
    /// How many bytes of the kernel are signed. The rest of its region is the host's.
    pub(crate) signed_size: u64,
    /// How much memory the kernel's own header asks for, or 0.
    pub(crate) running_size: u64,
    pub(crate) rollback_index: u64,
    pub(crate) debuggable: bool,
    pub(crate) properties: Properties<'a>,
}

impl SignedGuest<'_> {
    /// The console that the guest gets, and its signed arguments. A debuggable guest is spared the
    /// descriptor that restricts the console: its host can pass any argument anyway.
    pub(crate) fn console_and_arguments(&self) -> (Console, &str) {
        let line = self.command_line.as_deref().unwrap_or_default();
        let console = Console::of(line);
        if self.debuggable && console != Console::Full {
            let rest = line.get(self.first_line_size.saturating_add(1)..);
            return (Console::Full, rest.unwrap_or_default());
        }
        (console, line)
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
        let [theirs, ours] = [claimed.key(), keys.built_in].map(|key| key.id());
        unverified(&format_args!("it is signed by key {theirs}, but the firmware trusts {ours}"))
    })?;
    let vbmeta = claimed.verify(signer).map_err(|error| unverified(&error))?;
    if vbmeta.verification_disabled() {
        return Err(unverified(&"the vbmeta turns verification off"));
    }
    Ok((signer, vbmeta))
}
