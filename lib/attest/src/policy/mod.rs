//! Whom a server believes: its devices, its releases, and what it has revoked.

mod check;
mod editor;
mod file;

use std::collections::{HashMap, HashSet};

pub use self::check::Admitted;
pub use self::editor::{Device, PolicyEditor, Release};
use self::file::{Build, DeviceEntry, File, Floor, Hex, KeyId, Model, ReleaseEntry, Salted};
use crate::Error;

/// A policy, indexed so that a [check](Self::check) takes no longer in a large fleet. The default
/// one is empty, and admits nobody.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Policy {
    revoked_devices: HashSet<KeyId>,
    revoked_releases: HashSet<Build>,
    minimums: HashMap<String, u64>,
    models: HashMap<String, Model>,
    /// For each root key, the ways in which that device may have booted.
    devices: HashMap<KeyId, Vec<Boot>>,
    releases: HashMap<Salted, ReleaseEntry>,
    allows_short_challenges: bool,
}

/// What the stages between a device's root key and its guest must be.
#[derive(Debug, PartialEq, Eq)]
enum Boot {
    /// They end in this key. DICE derives it from every stage before, so it stands for them all.
    Firmware(KeyId),
    /// They are exactly these, but for stored rollback indexes that may have risen.
    Release(FirmwareRelease),
    /// They fit the model with this name.
    Model(String),
}

/// A last stage whose certificate has the device's stored rollback indexes. Its own key changes when
/// they rise, so it is named by the key before it and by its measurements.
#[derive(Clone, Debug, PartialEq, Eq)]
struct FirmwareRelease {
    loader: KeyId,
    authority: Hex<64>,
    code: Hex<64>,
    floor: Floor,
}

impl Policy {
    /// Reads a policy's file. An unknown field is an error.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let mut policy = Self::default();
        policy.extend(File::parse(text)?).map_err(Error::Policy)?;
        Ok(policy)
    }

    /// The same policy, under which a challenge may have fewer than [`bcc_handover::MIN_CHALLENGE`]
    /// bytes. A request then does not prove that the guest is running now.
    #[must_use]
    pub fn allowing_short_challenges(self) -> Self {
        Self { allows_short_challenges: true, ..self }
    }

    /// Whether the releases with this `name`, or all of them, may be those of more than one guest:
    /// they have several names, or several have none. A secret is then for whichever asks. Without a
    /// `name`, the caller can hold [`Admitted::name`] against the one that it expects.
    pub fn has_several_guests(&self, name: Option<&str>) -> bool {
        let names = self.releases.values().map(|it| it.name.as_str());
        let mut names = names.filter(|&it| name.is_none_or(|name| name == it));
        let first = names.next();
        names.any(|name| Some(name) != first || name == bcc_handover::NO_NAME)
    }

    fn extend(&mut self, file: File) -> Result<(), String> {
        self.revoked_devices.extend(file.revoked_device.into_iter().map(|it| it.root));
        self.revoked_releases.extend(file.revoked_release);
        for minimum in file.minimum {
            let least = self.minimums.entry(minimum.name).or_default();
            *least = minimum.index.max(*least);
        }
        file.model.into_iter().try_for_each(|it| self.insert_model(it))?;
        file.device.into_iter().try_for_each(|it| self.insert_device(it))?;
        file.release.into_iter().try_for_each(|it| self.insert_release(it))
    }

    fn insert_model(&mut self, model: Model) -> Result<(), String> {
        let name = model.name.clone();
        if model.stage.is_empty() {
            return Err(format!("the model {name:?} has no stage"));
        }
        let earlier = self.models.insert(name.clone(), model);
        earlier.map_or(Ok(()), |_| Err(format!("the model {name:?} is listed twice")))
    }

    fn insert_device(
        &mut self,
        DeviceEntry { root, firmware, model, loader, min_stored: floor, authority, code }: DeviceEntry,
    ) -> Result<(), String> {
        let release = match (loader, authority, code) {
            (None, None, None) if floor.is_empty() => None,
            (Some(loader), Some(authority), Some(code)) => {
                Some(FirmwareRelease { loader, authority, code, floor })
            }
            _ => {
                return Err(format!(
                    "the device {root} needs all of `loader`, `authority` and `code`, or none of \
                     them and no `min-stored`"
                ));
            }
        };
        let boot = match (firmware, model, release) {
            (Some(key), None, None) => Boot::Firmware(key),
            (None, None, Some(release)) => Boot::Release(release),
            (None, Some(name), None) if self.models.contains_key(&name) => Boot::Model(name),
            (None, Some(name), None) => {
                return Err(format!(
                    "the device {root} is of the model {name:?}, which is not listed"
                ));
            }
            _ => {
                return Err(format!(
                    "the device {root} needs either `firmware` or `model`, or else `loader`"
                ));
            }
        };
        self.devices.entry(root).or_default().push(boot);
        Ok(())
    }

    fn insert_release(&mut self, release: ReleaseEntry) -> Result<(), String> {
        match self.releases.insert(release.salted(), release) {
            Some(ReleaseEntry { name, index, .. }) => {
                Err(format!("release {index} of {name:?} is listed twice with the same code"))
            }
            None => Ok(()),
        }
    }
}
