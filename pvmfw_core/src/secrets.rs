//! Rollback protection, and the salt that sets one instance's secrets apart from another's.
//!
//! The host has a say in which way is taken. So each way feeds DICE differently, and choosing a
//! weaker one never yields the secrets of a stronger.

use alloc::vec::Vec;

use bcc_handover::{Handover, Hash};
use zeroize::Zeroizing;

use crate::config::{Pin, Trusted};
use crate::guest::{Capability, Contents, Guest};
use crate::tree::HostTree;
use crate::{Machine, Refusal};

const RKP_VM: &str = "rkp_vm";
/// Android ties this name to kernel digests that are built into its firmware. We have none.
const DESKTOP_TRUSTY: &str = "desktop-trusty";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    /// Only one rollback index boots. The same instance ID gives the same secrets.
    Fixed,
    /// The guest checks its own index. The same instance ID gives the same secrets.
    Deferred,
    /// Nothing is kept, so there is nothing to roll back to: new secrets at each boot.
    Fresh,
}

/// A guest that has passed its rollback check.
pub(crate) struct Instance {
    pub way: Way,
    hash: Option<Hash>,
    salt: Zeroizing<[u8; 64]>,
}

impl Instance {
    pub fn choose(
        guest: &Guest<'_>,
        host: &HostTree<'_>,
        trusted: &Trusted<'_>,
        machine: &dyn Machine,
    ) -> Result<Self, Refusal> {
        let way = choose_way(&guest.contents, host.untrusted.asks_to_defer(), trusted)?;
        let hash = host.untrusted.instance_id.map(bcc_handover::instance_hash);
        let mut salt = Zeroizing::new([0; 64]);
        match (way, hash) {
            (Way::Fresh, _) => machine.entropy(&mut *salt)?,
            (_, Some(hash)) => *salt = hash,
            (_, None) => {
                return Err(refusal!(
                    InvalidFdt,
                    "/avf/untrusted: this guest needs an instance-id"
                ));
            }
        }
        Ok(Self { way, hash, salt })
    }

    /// The guest's handover.
    pub fn derive(
        &self,
        guest: &Guest<'_>,
        parent: &Handover<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let guest = &guest.contents;
        let mut measured = bcc_handover::Guest::new(guest.kernel_digest, guest.signer.as_bytes());
        measured.initrd_digest = guest.initrd_digest;
        measured.command_line = guest.command_line.as_deref();
        measured.debuggable = guest.debuggable;
        measured.name = guest.properties.name;
        measured.rollback_index = guest.rollback_index;
        measured.instance_hash = self.hash;
        measured.rkp_marker =
            is_rkp_vm(guest) || guest.properties.has(Capability::TrustySecurityVm);
        measured.deferred = self.way == Way::Deferred;
        (parent.derive(&measured.measure(&self.salt)))
            .map_err(|error| refusal!(SecretDerivationFailed, "the guest's handover: {error}"))
    }
}

/// Older Android knows it by the capability, and newer by the name.
fn is_rkp_vm(guest: &Contents<'_>) -> bool {
    guest.properties.name == Some(RKP_VM) || guest.properties.has(Capability::RemoteAttest)
}

fn choose_way(
    guest: &Contents<'_>,
    host_defers: bool,
    trusted: &Trusted<'_>,
) -> Result<Way, Refusal> {
    let (index, min) = (guest.rollback_index, trusted.slot.min_rollback_index);
    let properties = &guest.properties;
    if index < min {
        return Err(refusal!(
            InvalidPayload,
            "the rollback index {index} is below the minimum, {min}"
        ));
    }
    if properties.name == Some(DESKTOP_TRUSTY) {
        return Err(refusal!(InvalidPayload, "the name {DESKTOP_TRUSTY} is reserved"));
    }

    let named = properties.name.and_then(|name| trusted.policies.pin(name, &trusted.keys));
    let rkp =
        Pin { rollback_index: trusted.slot.rkp_rollback_index, key: Some(trusted.keys.built_in) };
    if let Some(pin) = named.or(is_rkp_vm(guest).then_some(rkp)) {
        return check_pin(guest, &pin).map(|()| Way::Fixed);
    }
    if properties.versioned_sealing {
        // Any other way would hand it secrets that it does not expect, and could not get again.
        return Err(refusal!(InvalidPayload, "this firmware does not offer versioned sealing"));
    }
    let can_defer = host_defers && properties.has(Capability::SecretkeeperProtection);
    match (can_defer || properties.has(Capability::TrustySecurityVm), index) {
        (true, 0) => Err(refusal!(
            InvalidPayload,
            "deferred rollback protection needs a rollback index above 0"
        )),
        (true, _) => Ok(Way::Deferred),
        (false, _) => Ok(Way::Fresh),
    }
}

fn check_pin(guest: &Contents<'_>, pin: &Pin<'_>) -> Result<(), Refusal> {
    let index = guest.rollback_index;
    match pin.rollback_index {
        None => Err(refusal!(
            InvalidPayload,
            "this guest needs a fixed rollback index, and none is allowed"
        )),
        Some(fixed) if fixed != index => {
            Err(refusal!(InvalidPayload, "the rollback index is {index}, but is fixed at {fixed}"))
        }
        Some(_) if pin.key != Some(guest.signer) => Err(refusal!(
            InvalidPayload,
            "this guest is not signed by the key that it is pinned to"
        )),
        Some(_) => Ok(()),
    }
}
