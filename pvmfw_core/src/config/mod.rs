//! The trusted inputs: the slot, and the config data behind the image.

mod keys;
mod overlay;
mod policies;
mod records;

use core::fmt;

use bcc_handover::Handover;
use config_header::{Config, Entry, Version};

pub(crate) use keys::Keys;
pub(crate) use overlay::{DebugPolicy, Overlay};
pub(crate) use policies::{Pin, Policies};

use crate::{Refusal, Slot};

/// The trusted inputs, each well-formed. A trusted loader can still be a mistaken one.
pub(crate) struct Trusted<'a> {
    pub slot: &'a Slot<'a>,
    pub keys: Keys<'a>,
    pub handover: Handover<'a>,
    pub overlay: Option<Overlay<'a>>,
    pub policies: Policies<'a>,
}

impl<'a> Trusted<'a> {
    pub fn load(
        slot: &'a Slot<'a>,
        config: &'a [u8],
        warn: &dyn Fn(fmt::Arguments<'_>),
    ) -> Result<Self, Refusal> {
        let config = Config::parse(config)
            .map_err(|error| refusal!(InvalidConfigData, "config data: {error}"))?;
        if config.version() > Version::LATEST {
            warn(format_args!(
                "config version {} is read as {}",
                config.version(),
                Version::LATEST
            ));
        }
        if config.flags() != 0 {
            warn(format_args!("config flags {:#x} are unknown", config.flags()));
        }
        // Without these a guest gets less, never more, so the boot goes on.
        for entry in [Entry::VmDtbo, Entry::ReferenceTree, Entry::ReservedMemory] {
            if config.get(entry).is_some() {
                warn(format_args!("config {entry} has no effect in this firmware"));
            }
        }

        let mut keys = Keys::new(slot.key)?;
        if config.get(Entry::Keys).is_some_and(|blob| !keys.extend(blob)) {
            warn(format_args!("config {} is malformed, and ignored", Entry::Keys));
        }
        Ok(Self {
            slot,
            keys,
            handover: Handover::verify(config.handover())
                .map_err(|error| refusal!(InvalidDiceHandover, "handover: {error}"))?,
            overlay: config.get(Entry::Overlay).map(Overlay::parse).transpose()?,
            policies: Policies::parse(config.get(Entry::RollbackPolicies))?,
        })
    }
}
