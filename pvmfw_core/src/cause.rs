//! The causes of a refusal. docs/codes.md lists their codes, and a test holds that page equal to
//! this file.

use strum::{IntoStaticStr, VariantArray};

/// The check that refused a boot. It is finer than a [`Reason`](crate::Reason), which has only
/// Android's eight words.
///
/// A variant's name gives its [code](Self::code), so no variant is ever renamed or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// No config data follows the firmware.
    ConfigMissing,
    /// The config data's header, or one of its entries, is malformed.
    ConfigMalformed,
    /// The trees or the reserved blobs in the config data are above a limit.
    ConfigTooLarge,
    /// The firmware's slot holds no key.
    KeyMissing,
    /// The key in the firmware's slot is not an AVB public key.
    KeyMalformed,
    /// The loader's handover is malformed, or its chain does not verify.
    HandoverInvalid,
    /// The trusted overlay cannot be applied to the guest's tree.
    OverlayFailed,
    /// The VM DTBO, which lists the devices that may be assigned, breaks a rule.
    VmDtboInvalid,
    /// The host's tree is not at an aligned address that the firmware can map.
    TreeAddress,
    /// The host's tree is not a well-formed device tree, or is above 2 MiB.
    TreeMalformed,
    /// A node of the host's tree is missing, or does not fit the platform.
    TreeMismatch,
    /// The host put a property into `/avf/untrusted` that could act as a device.
    PropertyForbidden,
    /// A value in the host's tree is not the one in the reference tree.
    ReferenceMismatch,
    /// The hypervisor does not confirm the address or the IOMMU of an assigned device.
    DeviceUnconfirmed,
    /// The host's RAM starts at an address that the platform does not have.
    RamStart,
    /// The host declared RAM, and put no memory behind it.
    MemoryMissing,
    /// The host's tree does not say where the kernel is.
    KernelPlaceMissing,
    /// A range in the host's tree is empty, or wraps around.
    RangeEmpty,
    /// Two ranges overlap, or one overlaps the firmware.
    RangeOverlap,
    /// A range is not inside RAM, or not inside the address space.
    RangeOutside,
    /// RAM, the bounce buffers, the kernel or the handover does not fit the page size.
    Misaligned,
    /// The host's arguments and the signed ones are too long together.
    CommandLineTooLong,
    /// The guest has lasting secrets, and the host gave no instance ID.
    InstanceIdMissing,
    /// The kernel has no AVB footer: it is unsigned, or cut short.
    FooterMissing,
    /// The kernel's footer or vbmeta is malformed, or of an unknown version.
    VbmetaMalformed,
    /// The vbmeta has no signature, or turns verification off.
    VbmetaUnsigned,
    /// The guest is signed by a key that the firmware does not trust.
    KeyUntrusted,
    /// The guest's key, or the slot's own, is one that the slot retires.
    KeyRetired,
    /// The vbmeta was changed after it was signed.
    SignatureInvalid,
    /// A signed descriptor is missing, is there twice, or is not allowed in a guest.
    DescriptorRefused,
    /// A signed property is there twice, or has a value that is not allowed.
    PropertyInvalid,
    /// The kernel does not match its signed digest.
    KernelDigest,
    /// The signature covers an initrd, and the host gave none.
    InitrdMissing,
    /// The host gave an initrd, and the signature covers none.
    InitrdUnsigned,
    /// The initrd does not match its signed size or digest.
    InitrdDigest,
    /// The guest's rollback index is below the image's minimum.
    RollbackTooLow,
    /// The guest's rollback index is below the image's minimum for its name.
    RollbackTooLowForName,
    /// Deferred rollback protection is asked for with a rollback index of 0.
    RollbackZero,
    /// Versioned sealing is asked for without a name, or with too high an index.
    VersionedSealing,
    /// The guest has a name that Android reserves.
    NameReserved,
    /// The guest needs a fixed rollback index, and the image fixes none.
    PinMissing,
    /// The guest's rollback index is not the one that is fixed for its name.
    PinIndex,
    /// The guest is not signed by the key that is fixed for its name.
    PinKey,
    /// The instance disk belongs to a guest with another key, mode or code.
    InstanceDiskForeign,
    /// The instance disk is damaged or another device's, or a read or a write failed.
    InstanceDiskUnusable,
    /// A virtio disk cannot be set up or stopped.
    DiskFailed,
    /// The loader's chain cannot take one more certificate.
    DerivationFailed,
    /// Neither the hypervisor nor the CPU gives entropy.
    NoEntropy,
    /// The hypervisor refused a call, or cannot share memory for a disk.
    HypercallFailed,
    /// The firmware was entered at another address than its own, or not at EL1.
    WrongEntry,
    /// The firmware met an exception or a panic, or ran out of memory.
    FirmwareFault,
    /// The refusal came from [`Refusal::new`](crate::Refusal::new). The firmware never gives this.
    Other,
    /// The VM has less memory than the guest's signature says that its initrd needs.
    MemoryTooSmall,
}

impl Cause {
    /// Every cause.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The stable name under which the console and the tool's JSON give this cause, such as
    /// `kernel-digest`.
    pub fn code(self) -> &'static str {
        self.into()
    }
}
