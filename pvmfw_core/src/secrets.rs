//! Rollback protection, and the salt that sets one instance's secrets apart from another's.
//!
//! The host has a say in which [`Protection`] a guest gets: it can withhold a disk or a flag. So
//! each kind feeds DICE other inputs, and choosing a weaker one never yields the secrets of a
//! stronger.

use alloc::vec::Vec;

use bcc_handover::{Handover, Hash, KeyId, MAX_SEALED_VERSION, Stage};
use config_header::RollbackPolicy;
use zeroize::Zeroizing;

use crate::config::{Keys, Trusted};
use crate::guest::{Capability, SignedGuest, VerifiedGuest};
use crate::random::{Purpose, Random};
use crate::tree::HostTree;
use crate::{Cause, Machine, Protection, Refusal, disk_salt};

const RKP_VM: &str = "rkp_vm";
/// Android ties this name to kernel digests that are built into its firmware. We have none.
const DESKTOP_TRUSTY: &str = "desktop-trusty";

/// A guest that has passed its rollback check.
pub(crate) struct Instance {
    stage: Stage,
    /// The authorities of the retired keys under which the guest gets a sealing secret too.
    retired: Vec<(KeyId, Hash)>,
    pub protection: Protection,
    /// Whether these secrets were never given out before, so that the guest has no data under them.
    pub is_new: bool,
    /// Random bytes for the guest's kernel.
    pub seeds: Zeroizing<[u8; 64]>,
}

impl Instance {
    #[inline(never)]
    pub fn choose(
        guest: &VerifiedGuest<'_>,
        host: &HostTree<'_>,
        trusted: &Trusted<'_>,
        machine: &dyn Machine,
    ) -> Result<Self, Refusal> {
        let mut protection =
            choose_protection(&guest.contents, host.untrusted.asks_to_defer(), trusted)?;
        let mut measured = guest.contents.describe();
        measured.instance_hash = host.untrusted.instance_id.map(bcc_handover::instance_hash);
        measured.deferred = protection == Protection::Deferred;

        let (mut salt, mut is_new) = (Zeroizing::new([0; 64]), false);
        let unsalted = measured.measure(&salt);
        let random = Random::draw(&trusted.handover, &unsalted, machine)?;
        if protection != Protection::Fresh {
            let needed = || {
                refusal!(
                    InvalidFdt,
                    Cause::InstanceIdMissing,
                    "/avf/untrusted: this guest needs an instance-id"
                )
            };
            *salt = measured.instance_hash.ok_or_else(needed)?;
        } else if let Some(bus) = host.pci_bus()
            && let Some(found) =
                disk_salt::find(&bus, &unsalted, trusted.handover.cdi_seal(), &random, machine)?
        {
            (*salt, is_new) = (bcc_handover::stored_salt(&found.salt), found.is_new);
            protection = Protection::InstanceDisk;
        } else {
            (salt, is_new) = (random.value(Purpose::FreshSalt), true);
        }

        let mut seal_steps = 0;
        if protection == Protection::Versioned {
            let (name, steps) = versioned(&guest.contents)?;
            (*salt, seal_steps) = (bcc_handover::versioned_salt(&salt, name), steps);
        }
        let mut stage = measured.measure(&salt);
        stage.seal_steps = seal_steps;
        let retired = retired_authorities(&guest.contents, protection, trusted);
        Ok(Self { stage, retired, protection, is_new, seeds: random.value(Purpose::Seeds) })
    }

    /// Derives the guest's handover from the loader's.
    #[inline(never)]
    pub fn derive(&self, parent: &Handover<'_>) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        parent.derive_with_retired(&self.stage, &self.retired).map_err(|error| {
            refusal!(
                SecretDerivationFailed,
                Cause::DerivationFailed,
                "the guest's handover: {error}"
            )
        })
    }
}

impl SignedGuest<'_> {
    /// What the guest's certificate will say, but for the instance ID, which is the host's choice.
    pub fn describe(&self) -> bcc_handover::Guest<'_> {
        let mut measured = bcc_handover::Guest::new(self.kernel.digest(), self.signer.as_bytes());
        measured.initrd_digest = self.initrd_digest;
        [measured.kernel_salt, measured.initrd_salt] = self.salts;
        measured.command_line = self.command_line.as_deref();
        measured.debuggable = self.debuggable;
        measured.name = self.properties.name;
        measured.rollback_index = self.rollback_index;
        measured.rkp_marker = is_rkp_vm(self) || self.properties.has(Capability::TrustySecurityVm);
        measured
    }
}

/// Only the slot's own key succeeds the retired ones: an extra key may be another owner's. And only
/// a versioned secret passes on, since it alone is tied to the guest's name and rollback index.
fn retired_authorities(
    guest: &SignedGuest<'_>,
    protection: Protection,
    trusted: &Trusted<'_>,
) -> Vec<(KeyId, Hash)> {
    if protection != Protection::Versioned || guest.signer != trusted.keys.built_in {
        return Vec::new();
    }
    trusted.slot.retired_keys.iter().map(|key| (key.id(), key.authority())).collect()
}

/// Whether this is the VM for remote key provisioning. Older Android knows that VM by a capability,
/// and newer Android by its name.
fn is_rkp_vm(guest: &SignedGuest<'_>) -> bool {
    guest.properties.name == Some(RKP_VM) || guest.properties.has(Capability::RemoteAttest)
}

/// Checks the guest's rollback index, and chooses its protection. For [`Protection::Fresh`], the
/// caller still looks for an instance disk.
fn choose_protection(
    guest: &SignedGuest<'_>,
    host_defers: bool,
    trusted: &Trusted<'_>,
) -> Result<Protection, Refusal> {
    let (index, min) = (guest.rollback_index, trusted.slot.min_rollback_index);
    let properties = &guest.properties;
    if index < min {
        return Err(refusal!(
            InvalidPayload,
            Cause::RollbackTooLow,
            "the rollback index {index} is below the minimum, {min}"
        ));
    }
    let min = properties.name.map_or(0, |name| trusted.slot.named_minimums.of(name));
    if index < min {
        return Err(refusal!(
            InvalidPayload,
            Cause::RollbackTooLowForName,
            "the rollback index {index} is below the minimum for this guest's name, {min}"
        ));
    }
    if properties.name == Some(DESKTOP_TRUSTY) {
        return Err(refusal!(
            InvalidPayload,
            Cause::NameReserved,
            "the name {DESKTOP_TRUSTY} is reserved"
        ));
    }

    let pins = pins(guest, trusted);
    if pins.iter().any(Option::is_some) {
        pins.iter().flatten().try_for_each(|pin| check_pin(guest, pin, &trusted.keys))?;
        return Ok(Protection::Fixed);
    }
    if properties.versioned_sealing {
        return versioned(guest).map(|_| Protection::Versioned);
    }
    let can_defer = host_defers && properties.has(Capability::SecretkeeperProtection);
    match (can_defer || properties.has(Capability::TrustySecurityVm), index) {
        (true, 0) => Err(refusal!(
            InvalidPayload,
            Cause::RollbackZero,
            "deferred rollback protection needs a rollback index above 0"
        )),
        (true, _) => Ok(Protection::Deferred),
        (false, _) => Ok(Protection::Fresh),
    }
}

/// The pins that the guest must meet: the slot's for the RKP VM, and entry 6's for its name.
///
/// As on Android, the slot's pin takes the place of a record for `rkp_vm`. Android's firmware
/// always has such a pin. Where the slot has none, entry 6 may stand in for it.
fn pins<'a>(guest: &SignedGuest<'_>, trusted: &Trusted<'a>) -> [Option<RollbackPolicy<'a>>; 2] {
    let name = guest.properties.name;
    let named = trusted.policies.iter().copied().find(|policy| Some(policy.name) == name);
    let index = trusted.slot.rkp_rollback_index;
    if !is_rkp_vm(guest) || (index.is_none() && named.is_some()) {
        return [None, named];
    }
    [Some(RollbackPolicy::new(RKP_VM, index, None)), named.filter(|policy| policy.name != RKP_VM)]
}

/// What versioned sealing needs: the guest's name, and how far its index is below the highest.
fn versioned<'a>(guest: &SignedGuest<'a>) -> Result<(&'a str, u16), Refusal> {
    let index = u16::try_from(guest.rollback_index).ok();
    let steps = index.and_then(|index| MAX_SEALED_VERSION.checked_sub(index));
    guest.properties.name.zip(steps).ok_or_else(|| {
        refusal!(
            InvalidPayload,
            Cause::VersionedSealing,
            "versioned sealing needs a name, and a rollback index of at most {MAX_SEALED_VERSION}"
        )
    })
}

/// Checks that the guest has the one rollback index, and the one key, that its name is pinned to.
fn check_pin(
    guest: &SignedGuest<'_>,
    pin: &RollbackPolicy<'_>,
    keys: &Keys<'_>,
) -> Result<(), Refusal> {
    let index = guest.rollback_index;
    match pin.rollback_index {
        None => Err(refusal!(
            InvalidPayload,
            Cause::PinMissing,
            "this guest needs a fixed rollback index, and none is allowed"
        )),
        Some(fixed) if fixed != index => Err(refusal!(
            InvalidPayload,
            Cause::PinIndex,
            "the rollback index is {index}, but is fixed at {fixed}"
        )),
        Some(_) if keys.numbered(pin.key) != Some(guest.signer) => Err(refusal!(
            InvalidPayload,
            Cause::PinKey,
            "this guest is not signed by the key that it is pinned to"
        )),
        Some(_) => Ok(()),
    }
}
