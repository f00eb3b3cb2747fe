//! Surprises in which guest gets which secret. The firmware cannot be changed to avoid them, since
//! stored data depends on those secrets, so the tool refuses to make them.

use config_header::{Config, Entry, ReservedBlob, RollbackPolicy};
use pvmfw_core::Slot;
use terminal::{Code, Concerns};

use super::SignedFacts;
use super::image::extra_keys;

const LOST_DATA: &str = "takes the place of --updatable: the guest gets other secrets, so data \
    that it sealed without the pin does not open, and it has no older secrets";

/// For `check`, and a guest that the image pins.
pub fn check_pinned(
    guest: &SignedFacts<'_>,
    own_key: &[u8],
    config: &Config<'_>,
    found: &mut Concerns,
) {
    if guest.is_updatable() {
        let message = format!(
            "the pin on this guest's rollback index {LOST_DATA}; pack with --min-rollback-index \
             NAME:N in its place"
        );
        found.danger(Code::PinOverridesUpdatable, message);
    }
    let has_guest = |names: &Vec<&str>| guest.name().is_some_and(|it| names.contains(&it));
    sharing_pins(own_key, config)
        .into_iter()
        .filter(has_guest)
        .for_each(|it| refuse_sharing(&it, found));
}

/// For `sign`: the RKP VM is always pinned, so `--updatable` has no effect on it.
pub fn check_built_in_pin(guest: &SignedFacts<'_>, found: &mut Concerns) {
    let is_rkp_vm = guest.name() == Some("rkp_vm") || guest.has_capability("remote_attest");
    if is_rkp_vm && guest.is_updatable() {
        let message = format!(
            "this guest is the RKP VM, whose rollback index is pinned. That {LOST_DATA}; leave \
             --updatable out"
        );
        found.danger(Code::PinOverridesUpdatable, message);
    }
}

/// For `pack`: pinned names that share a secret, and who gets each reserved blob.
pub fn check_config(own_key: &[u8], config: &Config<'_>, found: &mut Concerns) {
    sharing_pins(own_key, config).iter().for_each(|names| refuse_sharing(names, found));
    for name in blobs(config) {
        if config.get(Entry::Keys).is_some() && !is_pinned(config, name) {
            let message = format!(
                "the reserved blob for {name} goes to every guest of that name, whichever trusted \
                 key signed it; pin that name to one key with --rollback-policy"
            );
            found.danger(Code::BlobExposed, message);
        }
        let message = format!(
            "the reserved blob for {name} goes to every guest of that name, so sign no debuggable \
             build under it"
        );
        found.warning(Code::BlobByName, message);
    }
}

/// For `pack`: a policy for the RKP VM. The slot's pin wins over it, as Android's does.
pub fn check_rkp_policy(slot: &Slot<'_>, config: &Config<'_>, found: &mut Concerns) {
    match slot.rkp_rollback_index {
        _ if !is_pinned(config, "rkp_vm") => {}
        Some(index) => found.danger(
            Code::NoEffect,
            format!(
                "the rollback policy for rkp_vm has no effect: --rkp-rollback-index pins that \
                 guest to the index {index} and to --avb-key; leave one of the two out"
            ),
        ),
        None => found.warning(
            Code::AndroidDiffers,
            "the rollback policy for rkp_vm counts only while the firmware has no \
             --rkp-rollback-index, and Android's firmware ignores it",
        ),
    }
}

/// For `check`: a guest that gets a reserved blob although it is debuggable, or is signed by an
/// extra key.
pub fn check_blobs(
    guest: &SignedFacts<'_>,
    is_debuggable: bool,
    slot: &Slot<'_>,
    config: &Config<'_>,
    found: &mut Concerns,
) {
    let Some(name) = blobs(config).find(|&name| Some(name) == guest.name()) else { return };
    if is_debuggable {
        let message = format!(
            "this build is debuggable, so its host can read the reserved blob for {name}; sign it \
             under another --name"
        );
        found.danger(Code::BlobExposed, message);
    }
    if guest.key != slot.key && !is_pinned(config, name) {
        let message = format!(
            "an extra key signed this guest, and it gets the reserved blob for {name}: a blob goes \
             by the name alone, unless a --rollback-policy pins that name to one key"
        );
        found.danger(Code::BlobExposed, message);
    }
}

fn refuse_sharing(names: &[&str], found: &mut Concerns) {
    let message = format!(
        "the pinned names {} share one sealing secret: under the same instance ID, each of these \
         guests can read the others' data; pin each to a key of its own, or sign them with \
         --updatable and pack with --min-rollback-index NAME:N",
        names.join(", ")
    );
    found.danger(Code::PinsShareSecret, message);
}

/// The groups of names that are pinned to an index under one key.
fn sharing_pins<'a>(own_key: &[u8], config: &Config<'a>) -> Vec<Vec<&'a str>> {
    let mut pins = pins(config);
    // The RKP VM shares no secret with the others, since its marker is an input to its secret.
    pins.retain(|pin| pin.rollback_index.is_some() && pin.name != "rkp_vm");
    let key = |pin: &RollbackPolicy<'_>| pinned_key(pin, own_key, config);
    pins.sort_by_cached_key(key);
    let groups = pins.chunk_by(|first, second| key(first) == key(second));
    groups.filter(|it| it.len() > 1).map(|it| it.iter().map(|pin| pin.name).collect()).collect()
}

/// The key that a pin names by its number. `own_key` is the slot's.
pub fn pinned_key<'a>(
    pin: &RollbackPolicy<'_>,
    own_key: &'a [u8],
    config: &Config<'a>,
) -> Option<&'a [u8]> {
    let Some(number) = pin.key else { return Some(own_key) };
    extra_keys(config).get(usize::from(number)).copied()
}

fn is_pinned(config: &Config<'_>, name: &str) -> bool {
    pins(config).iter().any(|pin| pin.name == name)
}

pub fn pins<'a>(config: &Config<'a>) -> Vec<RollbackPolicy<'a>> {
    let table = config.get(Entry::RollbackPolicies);
    table.and_then(|it| RollbackPolicy::read_all(it).ok()).unwrap_or_default()
}

fn blobs<'a>(config: &Config<'a>) -> impl Iterator<Item = &'a str> {
    let table = config.get(Entry::ReservedMemory).and_then(|it| ReservedBlob::read_all(it).ok());
    table.unwrap_or_default().into_iter().map(|blob| blob.name)
}
