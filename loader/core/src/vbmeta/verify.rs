//! What a device demands of a vbmeta.

use alloc::vec::Vec;

use avb::{Chain, Unverified};

use super::{Image, Judge};
use crate::avb_ops::{AvbOps, Colour, IoError, KeyStatus};
use crate::{Error, Log, Result};

/// The loader's [`Judge`]. On a locked device every fault ends the slot. An unlocked one boots past
/// a bad signature, key, digest or index, but not past malformed metadata or a failing disk.
pub struct Verifier<'a> {
    ops: &'a dyn AvbOps,
    log: Log<'a>,
    colour: Colour,
    /// The rollback locations that are taken.
    locations: Vec<u32>,
}

impl<'a> Verifier<'a> {
    /// A verifier for one boot of a slot or of recovery.
    pub fn new(ops: &'a dyn AvbOps, is_unlocked: bool, log: Log<'a>) -> Self {
        let colour = if is_unlocked { Colour::Orange } else { Colour::Green };
        Self { ops, log, colour, locations: Vec::new() }
    }

    /// The colour, if nothing fails from here on.
    pub fn colour(&self) -> Colour {
        self.colour
    }

    fn check(&mut self, image: &Image, chain: Option<&Chain<'_>>) -> Result {
        let (unverified, claims) = (Unverified::parse(&image.bytes)?, image.claims()?);
        let key = chain.map_or(unverified.key(), |chain| chain.key);
        unverified.verify(key)?;
        if chain.is_none() {
            match self.ops.validate_key(key.as_bytes(), claims.key_metadata())? {
                KeyStatus::Custom if self.colour == Colour::Green => self.colour = Colour::Yellow,
                KeyStatus::Valid | KeyStatus::Custom => {}
                KeyStatus::Invalid => {
                    return Err(fault!(
                        WrongKey,
                        "it is signed by key {}, which is not this device's",
                        key.id()
                    ));
                }
            }
        }
        demand!(claims.flags() == 0, VerificationDisabled, "its flags turn verification off");

        let Image { location, index, .. } = *image;
        demand!(
            chain.is_none() || location != 0,
            BadVbmeta,
            "its rollback location is 0, which is only for the top-level vbmeta"
        );
        demand!(
            !self.locations.contains(&location),
            BadVbmeta,
            "its rollback location {location} is in use"
        );
        self.locations.push(location);
        let stored = self.ops.rollback_index(image.register()?).map_err(|error| match error {
            IoError::NoSuchValue => {
                fault!(BadVbmeta, "the device has no rollback location {location}")
            }
            error => error.into(),
        })?;
        demand!(
            index >= stored,
            RolledBack,
            "its rollback index {index} is below the stored {stored}"
        );
        Ok(())
    }
}

impl Judge for Verifier<'_> {
    fn judge(&mut self, image: &Image, chain: Option<&Chain<'_>>) -> Result {
        match self.check(image, chain) {
            Err(fault) if self.colour == Colour::Orange => {
                self.tolerate(fault.of(&image.partition))
            }
            result => result,
        }
    }

    fn tolerate(&mut self, fault: Error) -> Result {
        if self.colour != Colour::Orange || fault.is_fatal() {
            return Err(fault);
        }
        (self.log)(format_args!("unlocked, so this passes: {fault}"));
        Ok(())
    }
}

impl core::fmt::Debug for Verifier<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Verifier").field("colour", &self.colour).finish_non_exhaustive()
    }
}
