//! What a boot tells its [`Machine`](crate::Machine) as it goes, so that a tool can explain each
//! step.

/// A step of a boot that has passed. The steps come in this order. If the boot is refused, the step
/// that refused is the one after the last that was reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// The slot, the config data and the handover are sound.
    Config,
    /// The host's tree fits the platform.
    HostTree,
    /// The tree, the kernel and the initrd lie apart, inside RAM.
    Placement,
    /// A trusted key signed the guest.
    Signature,
    /// There is room for the guest as it runs.
    Fit,
    /// The guest has passed its rollback check, and gets this kind of protection.
    Rollback(Protection),
    /// The guest's handover is derived, and has its pages.
    Secrets,
}

/// The kind of rollback protection that a guest gets, which decides how long its secrets last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// Only one rollback index boots. The same instance ID gives the same secrets.
    Fixed,
    /// The guest checks its own index. The same instance ID gives the same secrets.
    Deferred,
    /// An instance disk ties the secrets to this very code.
    InstanceDisk,
    /// Nothing is kept, so there is nothing to roll back to: the secrets are new at each boot.
    Fresh,
    /// Every index boots, and can compute the secrets of lower ones only. The same name and
    /// instance ID give the same secrets.
    Versioned,
}

impl Protection {
    /// The word by which `/chosen/pvmfw,sealing` tells the guest how long its secrets last.
    pub(crate) const fn sealing(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Deferred => "deferred",
            Self::InstanceDisk => "instance-disk",
            Self::Fresh => "fresh",
            Self::Versioned => "versioned",
        }
    }
}
