//! Warnings of surprises in which guest gets which secret. The firmware cannot be changed to avoid
//! them, since stored data depends on those secrets.

use config_header::{Config, Entry, ReservedBlob, RollbackPolicy};
use pvmfw_core::{Protection, Slot};

use super::SignedFacts;

const LOST_DATA: &str = "takes the place of --updatable: the guest gets other secrets, so data \
    that it sealed without the pin reads as noise, and it has no older secrets";

/// For `check`: warns of the surprises in the kind of rollback protection that the boot used.
pub fn warn_of_protection(guest: &SignedFacts<'_>, protection: Protection, config: &Config<'_>) {
    match protection {
        Protection::Fixed => {
            if guest.is_updatable() {
                warning!("the pin on this guest's rollback index {LOST_DATA}");
            }
            let shared = sharing_pins(config).into_iter();
            let has_guest = |names: &Vec<&str>| guest.name().is_some_and(|it| names.contains(&it));
            shared.filter(has_guest).for_each(|names| warn_of_sharing(&names));
        }
        Protection::Fresh => warning!(
            "this guest's secrets are new at each boot only while the host adds no instance disk; \
             with one they last, and /chosen has no avf,new-instance after the first boot"
        ),
        _ => {}
    }
}

/// For `sign`: warns that the RKP VM is always pinned, so that `--updatable` has no effect on it.
pub fn warn_of_built_in_pin(guest: &SignedFacts<'_>) {
    let is_rkp_vm = guest.name() == Some("rkp_vm") || guest.has_capability("remote_attest");
    if is_rkp_vm && guest.is_updatable() {
        warning!("this guest is the RKP VM, whose rollback index is pinned. That {LOST_DATA}");
    }
}

/// For `pack`: warns of pinned names that share a secret, and of who gets each reserved blob.
pub fn warn_of_config(config: &Config<'_>) {
    sharing_pins(config).iter().for_each(|names| warn_of_sharing(names));
    let mut names: Vec<_> = blobs(config).collect();
    names.sort_unstable();
    names.dedup();
    let has_extra_keys = config.get(Entry::Keys).is_some();
    for name in names {
        let signers = if has_extra_keys && !is_pinned(config, name) {
            ", whichever trusted key signed it"
        } else {
            ""
        };
        warning!(
            "the reserved blob for {name} goes to every guest of that name{signers}, and so to \
             the host of a debuggable build"
        );
    }
}

/// For `pack`: warns of a policy for the RKP VM. The slot's pin wins over it, as Android's does.
pub fn warn_of_rkp_policy(slot: &Slot<'_>, config: &Config<'_>) {
    if !is_pinned(config, "rkp_vm") {
        return;
    }
    match slot.rkp_rollback_index {
        Some(index) => warning!(
            "the rollback policy for rkp_vm has no effect: --rkp-rollback-index pins that guest to \
             the index {index} and to --avb-key"
        ),
        None => warning!(
            "the rollback policy for rkp_vm counts only while the firmware has no \
             --rkp-rollback-index, and Android's firmware ignores it"
        ),
    }
}

/// For `check`: warns if this guest gets a reserved blob although it is debuggable, or is signed by
/// an extra key.
pub fn warn_of_blobs(
    guest: &SignedFacts<'_>,
    is_debuggable: bool,
    slot: &Slot<'_>,
    config: &Config<'_>,
) {
    let Some(name) = blobs(config).find(|&name| Some(name) == guest.name()) else { return };
    if is_debuggable {
        warning!("this build is debuggable, so its host can read the reserved blob for {name}");
    }
    if guest.key != slot.key && !is_pinned(config, name) {
        warning!(
            "an extra key signed this guest, and it gets the reserved blob for {name}: a blob \
             goes by the name alone, unless a --rollback-policy pins that name to one key"
        );
    }
}

/// For `measure` and `bcc verify`: warns that attestation does not show `--updatable`.
pub fn warn_of_unattested_sealing(guest: &SignedFacts<'_>) {
    if guest.is_updatable() {
        warning!(
            "attestation does not cover --updatable: the same guest passes if it was signed \
             without it, or if its image pins it"
        );
    }
}

fn warn_of_sharing(names: &[&str]) {
    warning!(
        "the pinned names {} share one sealing secret: under the same instance ID, each of these \
         guests can read the others' data",
        names.join(", ")
    );
}

/// The groups of names that are pinned to an index under one key.
fn sharing_pins<'a>(config: &Config<'a>) -> Vec<Vec<&'a str>> {
    let mut pins = pins(config);
    // The RKP VM shares no secret with the others, since its marker is an input to its secret.
    pins.retain(|pin| pin.rollback_index.is_some() && pin.name != "rkp_vm");
    pins.sort_by_key(|pin| pin.key);
    let groups = pins.chunk_by(|first, second| first.key == second.key);
    groups.filter(|it| it.len() > 1).map(|it| it.iter().map(|pin| pin.name).collect()).collect()
}

fn is_pinned(config: &Config<'_>, name: &str) -> bool {
    pins(config).iter().any(|pin| pin.name == name)
}

fn pins<'a>(config: &Config<'a>) -> Vec<RollbackPolicy<'a>> {
    let table = config.get(Entry::RollbackPolicies);
    table.and_then(|it| RollbackPolicy::read_all(it).ok()).unwrap_or_default()
}

fn blobs<'a>(config: &Config<'a>) -> impl Iterator<Item = &'a str> {
    let table = config.get(Entry::ReservedMemory).and_then(|it| ReservedBlob::read_all(it).ok());
    table.unwrap_or_default().into_iter().map(|blob| blob.name)
}
