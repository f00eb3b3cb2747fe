//! The policy for a guest's AVB signature.

mod descriptors;
mod initrd;
mod kernel;
mod properties;

use alloc::string::String;
use core::fmt;

use avb::{Footer, Hasher, PublicKey, Unverified, Vbmeta};

use self::descriptors::Descriptors;
pub use self::initrd::Initrd;
use self::initrd::MatchedInitrd;
pub use self::kernel::arm64_image_size;
use self::kernel::{KernelHash, MatchedKernel};
pub use self::properties::MEMORY_PROPERTY;
pub(crate) use self::properties::{Capability, MAX_NAME_SIZE, Properties};
use crate::config::Keys;
use crate::placement::{Needs, Placement};
use crate::region::Region;
use crate::{Cause, Console, Machine, Refusal};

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
        let (signature, mut hash) = Signature::verify(kernel, keys, Some(machine))?;
        // The two are hashed side by side. If both are wrong, the refusal names the kernel.
        let initrd = initrd::verify(
            initrd.as_ref().map(|it| it as _),
            &signature.descriptors,
            &mut |hasher, piece| hash.advance_with(hasher, piece),
        );
        let contents = signature.into_guest(hash.finish()?, initrd?);
        Ok(Self { entry: placement.kernel.start(), initrd: placement.initrd, contents })
    }

    pub fn needs(&self) -> Needs {
        Needs {
            page_size: self.contents.properties.page_size,
            running_size: self.contents.kernel.running_size(),
            memory_mib: self.contents.properties.memory_mib,
        }
    }
}

/// A kernel that a trusted key signed, with descriptors that the firmware allows. It is not a guest
/// until its initrd, or the lack of one, is checked too.
pub struct SignedKernel<'a>(Signature<'a>, MatchedKernel<'a>);

impl<'a> SignedKernel<'a> {
    /// Checks `kernel` as a boot would, under a trusted `key` in AVB's format.
    pub fn verify(kernel: &'a [u8], key: &'a [u8]) -> Result<Self, Refusal> {
        let (signature, hash) = Signature::verify(kernel, &Keys::new(key, &[])?, None)?;
        Ok(Self(signature, hash.finish()?))
    }

    /// Checks the initrd as a boot would.
    pub fn with_initrd(self, initrd: Option<&dyn Initrd>) -> Result<SignedGuest<'a>, Refusal> {
        let Self(signature, kernel) = self;
        let initrd = initrd::verify(initrd, &signature.descriptors, &mut Hasher::update)?;
        Ok(signature.into_guest(kernel, initrd))
    }
}

impl fmt::Debug for SignedKernel<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignedKernel").field("kernel", &self.1).finish_non_exhaustive()
    }
}

/// A vbmeta that a trusted key signed, with descriptors that the firmware allows. It says nothing
/// yet of the bytes of the kernel or the initrd.
struct Signature<'a> {
    signer: PublicKey<'a>,
    vbmeta: Vbmeta<'a>,
    descriptors: Descriptors<'a>,
}

impl<'a> Signature<'a> {
    /// Verifies the vbmeta at the end of `kernel`, and starts the hash of what comes before.
    fn verify(
        kernel: &'a [u8],
        keys: &Keys<'a>,
        machine: Option<&dyn Machine>,
    ) -> Result<(Self, KernelHash<'a>), Refusal> {
        let (signer, vbmeta) = verify_vbmeta(kernel, keys, machine)?;
        let descriptors = Descriptors::read(&vbmeta)?;
        let boot = descriptors.kernel.ok_or_else(|| {
            unverified(Cause::DescriptorRefused, &"no hash descriptor names boot")
        })?;
        Ok((Self { signer, vbmeta, descriptors }, KernelHash::new(kernel, &boot)?))
    }

    /// The only way to a guest, so neither digest's check can be left out.
    fn into_guest(self, kernel: MatchedKernel<'a>, initrd: MatchedInitrd<'a>) -> SignedGuest<'a> {
        let Self { signer, vbmeta, descriptors } = self;
        let initrd = initrd.descriptor();
        // As on Android, an index that belongs to another location is not the guest's.
        let is_own = vbmeta.rollback_location() == 0;
        SignedGuest {
            signer,
            kernel,
            initrd_digest: initrd.map(|descriptor| descriptor.digest),
            salts: [descriptors.kernel, initrd].map(|it| it.map_or(&[][..], |it| it.salt)),
            rollback_index: if is_own { vbmeta.rollback_index() } else { 0 },
            debuggable: initrd.is_some() && initrd == descriptors.initrd_debug,
            command_line: descriptors.command_line,
            first_line_size: descriptors.first_line_size,
            properties: descriptors.properties,
        }
    }
}

/// What the signature vouches for, once the kernel and the initrd have both matched it.
#[derive(Debug)]
pub struct SignedGuest<'a> {
    pub(crate) signer: PublicKey<'a>,
    pub(crate) kernel: MatchedKernel<'a>,
    pub(crate) initrd_digest: Option<&'a [u8]>,
    /// What was hashed before the kernel, and before the initrd.
    pub(crate) salts: [&'a [u8]; 2],
    pub(crate) command_line: Option<String>,
    /// How many bytes of the command line come from its first descriptor.
    first_line_size: usize,
    pub(crate) rollback_index: u64,
    pub(crate) debuggable: bool,
    pub(crate) properties: Properties<'a>,
}

impl SignedGuest<'_> {
    /// The console that the guest gets, and its signed arguments. For a debuggable guest, the
    /// descriptor that restricts the console is left out: its host can pass any argument anyway.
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

fn bad_vbmeta(error: avb::Error) -> Refusal {
    let cause = match error {
        avb::Error::NoFooter => Cause::FooterMissing,
        avb::Error::Unsigned => Cause::VbmetaUnsigned,
        avb::Error::VbmetaHash | avb::Error::Signature => Cause::SignatureInvalid,
        _ => Cause::VbmetaMalformed,
    };
    unverified(cause, &error)
}

fn unverified(cause: Cause, why: &dyn fmt::Display) -> Refusal {
    refusal!(PayloadVerificationFailed, cause, "guest: {why}")
}

fn verify_vbmeta<'a>(
    kernel: &'a [u8],
    keys: &Keys<'a>,
    machine: Option<&dyn Machine>,
) -> Result<(PublicKey<'a>, Vbmeta<'a>), Refusal> {
    let claimed = Footer::parse(kernel).and_then(|footer| Unverified::parse_any(footer.vbmeta()));
    let claimed = claimed.map_err(bad_vbmeta)?;
    if let Some(id) = keys.retired_as(claimed.key()) {
        let why = format_args!("it is signed by key {id}, which is retired");
        return Err(unverified(Cause::KeyRetired, &why));
    }
    let signer = keys.find(claimed.key()).ok_or_else(|| {
        let [theirs, ours] = [claimed.key(), keys.built_in].map(|key| key.id());
        unverified(
            Cause::KeyUntrusted,
            &format_args!("it is signed by key {theirs}, but the firmware trusts {ours}"),
        )
    })?;
    let mut vbmeta = Err(avb::Error::Signature);
    let mut verify = || vbmeta = claimed.verify(signer);
    match machine {
        Some(machine) if !signer.kind().is_rsa() => machine.with_large_stack(&mut verify)?,
        _ => verify(),
    }
    let vbmeta = vbmeta.map_err(bad_vbmeta)?;
    if vbmeta.verification_disabled() {
        return Err(unverified(Cause::VbmetaUnsigned, &"the vbmeta turns verification off"));
    }
    Ok((signer, vbmeta))
}
