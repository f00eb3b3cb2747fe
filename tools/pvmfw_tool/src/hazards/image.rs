//! What a packed image does not protect.

use anyhow::Result;
use avb::PublicKey;
use config_header::{Config, Entry};
use pvmfw_core::{Feature, Slot};
use terminal::{Code, Concerns};

/// Refuses a firmware of ours that lacks one of today's protections. This feature is the latest.
pub fn check_age(image: &[u8], found: &mut Concerns) -> Result<()> {
    if !Slot::has_feature(image, Feature::MeasuredSalts)? {
        found.danger(
            Code::OldFirmware,
            "the image has an older firmware, which leaves the host ways in that today's has \
             closed; pack it again without --firmware, which changes no guest's sealing secret",
        );
    }
    Ok(())
}

/// Warns of each extra key that the slot retires.
pub fn check_extra_keys(slot: &Slot<'_>, config: &Config<'_>, found: &mut Concerns) {
    let extra = config.get(Entry::Keys).and_then(|it| config_header::read_keys(it).ok());
    for key in extra.into_iter().flatten().flat_map(PublicKey::parse) {
        if slot.retired_keys.iter().any(|retired| retired.matches(key)) {
            found.warning(
                Code::NoEffect,
                format!("the extra key {} is retired, so no guest that it signed boots", key.id()),
            );
        }
    }
}
