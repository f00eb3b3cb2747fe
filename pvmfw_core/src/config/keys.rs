//! The keys that may sign a guest: the slot's, and the extra ones in entry 5 of the config data.

use alloc::vec::Vec;

use avb::PublicKey;

use crate::{Cause, Refusal};

pub(crate) struct Keys<'a> {
    pub built_in: PublicKey<'a>,
    extra: Vec<PublicKey<'a>>,
}

impl<'a> Keys<'a> {
    pub fn new(built_in: &'a [u8]) -> Result<Self, Refusal> {
        if built_in.is_empty() {
            return Err(refusal!(
                InvalidConfigData,
                Cause::KeyMissing,
                "the firmware's slot holds no AVB key"
            ));
        }
        let built_in = PublicKey::parse(built_in).map_err(|error| {
            refusal!(InvalidConfigData, Cause::KeyMalformed, "the firmware's slot: {error}")
        })?;
        Ok(Self { built_in, extra: Vec::new() })
    }

    /// Adds all the keys of entry 5 or, if any part of it is malformed, none.
    pub(super) fn extend(&mut self, blob: &'a [u8]) -> Option<()> {
        let keys = config_header::read_keys(blob).ok()?;
        self.extra =
            keys.into_iter().map(|key| PublicKey::parse(key).ok()).collect::<Option<_>>()?;
        Some(())
    }

    /// The key with this number in entry 5, or the built-in one for no number.
    pub fn numbered(&self, number: Option<u16>) -> Option<PublicKey<'a>> {
        number.map_or(Some(self.built_in), |number| self.extra.get(usize::from(number)).copied())
    }

    /// Our own copy of `key`, if it is trusted.
    pub fn find(&self, key: PublicKey<'_>) -> Option<PublicKey<'a>> {
        [&self.built_in]
            .into_iter()
            .chain(&self.extra)
            .find(|ours| ours.as_bytes() == key.as_bytes())
            .copied()
    }
}
