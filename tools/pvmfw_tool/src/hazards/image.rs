//! What a packed image does not protect.

use anyhow::Result;
use avb::PublicKey;
use config_header::{Config, Entry};
use pvmfw_core::{Console, Feature, Platform, Slot};

use super::SignedFacts;

/// Warns of each protection that this guest, which is not debuggable, would lack because the
/// firmware in `image` is older than the tool's.
pub fn warn_of_old_firmware(image: &[u8], guest: &SignedFacts<'_>) -> Result<()> {
    let gaps = [
        (
            Feature::Console,
            Console::of(&guest.command_line) != Console::Full,
            "does not know --console, and leaves the UARTs in the guest's tree",
        ),
        (
            Feature::PanicArgument,
            !guest.has_argument("panic="),
            "lets the host leave out panic=-1, and an initramfs may then open a shell",
        ),
        (
            Feature::MixedEntropy,
            true,
            "lets a host that chooses the entropy give one guest's secret to another of its signer",
        ),
        (
            Feature::ReservedImage,
            Slot::read(image)?.platform == Platform::Crosvm,
            "lets the guest use the image's pages as RAM, where pKVM may put the loader's secrets \
             again",
        ),
    ];
    for (feature, matters, gap) in gaps {
        if matters && !Slot::has_feature(image, feature)? {
            warning!("the image has an older firmware, which {gap}; pack it again");
        }
    }
    Ok(())
}

/// Warns of the image's settings that attestation does not cover, since `pack` measures none of
/// them into the handover.
pub fn warn_of_unmeasured_settings(slot: &Slot<'_>, config: &Config<'_>) {
    let has = |entry| config.get(entry).is_some();
    let has_indexes = slot.min_rollback_index != 0
        || slot.rkp_rollback_index.is_some()
        || slot.named_minimums.iter().next().is_some();
    let settings = [
        (has(Entry::Overlay), "overlay"),
        (has(Entry::VmDtbo) || has(Entry::ReferenceTree), "device trees"),
        (has(Entry::Keys), "extra keys"),
        (has(Entry::RollbackPolicies), "rollback policies"),
        (has_indexes, "rollback indexes"),
        (!slot.retired_keys.is_empty(), "retired keys"),
    ];
    let names: Vec<_> =
        settings.into_iter().filter_map(|(is_set, it)| is_set.then_some(it)).collect();
    if !names.is_empty() {
        warning!(
            "attestation does not cover this image's {}, nor the rest of its slot: a server \
             cannot tell it from another image with the same handover",
            names.join(", ")
        );
    }
}

/// Warns of each extra key that the slot retires.
pub fn warn_of_retired_extra_keys(slot: &Slot<'_>, config: &Config<'_>) {
    let extra = config.get(Entry::Keys).and_then(|it| config_header::read_keys(it).ok());
    for key in extra.into_iter().flatten().flat_map(PublicKey::parse) {
        if slot.retired_keys.iter().any(|retired| retired.matches(key)) {
            warning!("the extra key {} is retired, so no guest that it signed boots", key.id());
        }
    }
}
