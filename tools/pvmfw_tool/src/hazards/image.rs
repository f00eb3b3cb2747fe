//! What a packed image does not protect.

use avb::PublicKey;
use config_header::{Config, Entry};
use pvmfw_core::Slot;
use terminal::{Code, Concerns};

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
