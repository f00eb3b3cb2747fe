//! The keys that may sign a guest: the slot's, and the extra ones in entry 5 of the config data.
//! A key that the slot retires signs none, even if entry 5 lists it.

use alloc::vec::Vec;

use avb::PublicKey;
use bcc_handover::KeyId;

use crate::{Cause, Refusal, RetiredKey};

pub(crate) struct Keys<'a> {
    pub built_in: PublicKey<'a>,
    extra: Vec<PublicKey<'a>>,
    retired: &'a [RetiredKey],
}

impl<'a> Keys<'a> {
    pub fn new(built_in: &'a [u8], retired: &'a [RetiredKey]) -> Result<Self, Refusal> {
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
        let keys = Self { built_in, extra: Vec::new(), retired };
        match keys.retired_as(built_in) {
            None => Ok(keys),
            Some(id) => Err(refusal!(
                InvalidConfigData,
                Cause::KeyRetired,
                "the firmware's slot retires its own key, {id}"
            )),
        }
    }

    /// The name under which the slot retires `key`, if it does.
    pub fn retired_as(&self, key: PublicKey<'_>) -> Option<KeyId> {
        self.retired.iter().find(|retired| retired.matches(key)).map(RetiredKey::id)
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

    /// Our own copy of `key`, if it is listed. It may still be [retired](Self::retired_as).
    pub fn find(&self, key: PublicKey<'_>) -> Option<PublicKey<'a>> {
        [&self.built_in]
            .into_iter()
            .chain(&self.extra)
            .find(|ours| ours.as_bytes() == key.as_bytes())
            .copied()
    }
}
