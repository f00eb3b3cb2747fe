//! What a packed image does not protect.

use avb::PublicKey;
use config_header::{Config, Entry};
use pvmfw_core::Slot;
use terminal::{Code, Concerns};

/// The extra keys, in the order that numbers them. A malformed table has none.
pub fn extra_keys<'a>(config: &Config<'a>) -> Vec<&'a [u8]> {
    config.get(Entry::Keys).and_then(|it| config_header::read_keys(it).ok()).unwrap_or_default()
}

/// Warns of each extra key that the slot retires.
pub fn check_extra_keys(slot: &Slot<'_>, config: &Config<'_>, found: &mut Concerns) {
    for key in extra_keys(config).into_iter().flat_map(PublicKey::parse) {
        if slot.retired_keys.iter().any(|retired| retired.matches(key)) {
            found.warning(
                Code::NoEffect,
                format!("the extra key {} is retired, so no guest that it signed boots", key.id()),
            );
        }
    }
}
