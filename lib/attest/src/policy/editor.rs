//! Adds entries to a policy's file. It changes no byte that is there, so comments stay.

use bcc_handover::{Certificate, Chain, PublicKey, Stage};

use super::check::{check_firmware, check_no_guest};
use super::file::{
    AllowedMode, Claim, DeviceEntry, File, Floor, Hex, KeyId, Minimum, Model, ReleaseEntry,
    RevokedDevice, StageRule,
};
use super::{Boot, FirmwareRelease, Policy};
use crate::{Error, Rejection, claims};

/// How a policy names a device. The chain is the device's own, from its root key to its firmware.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Device<'a> {
    /// By exactly these stages, which must be in normal mode. Stored rollback indexes in the last one
    /// become a floor, so they may rise.
    Chain(&'a Chain<'a>),
    /// By its root key and the model with this name, so that it may take updates. A new model is
    /// made from this chain, with its versions and stored rollback indexes as the minimums.
    Model(&'a Chain<'a>, &'a str),
}

/// A release of a guest, and what a policy says of it.
#[derive(Clone, Debug)]
pub struct Release(ReleaseEntry);

impl Release {
    /// The release with the measurements of `guest`, from [`bcc_handover::Guest::measure`].
    pub fn new(guest: &Stage) -> Result<Self, Error> {
        let no_guest = || Error::Policy("this stage is not a guest's".into());
        let (name, index) = guest.name_and_version().ok_or_else(no_guest)?;
        Ok(Self(ReleaseEntry {
            name,
            index,
            mode: AllowedMode::of(guest.mode).ok_or_else(no_guest)?,
            dns: Vec::new(),
            claims: Vec::new(),
            salt: guest.salt_hash().map(Hex),
            authority: Hex(guest.authority),
            code: Hex(guest.code),
        }))
    }

    /// Gives the release's certificates this DNS name or IP address.
    pub fn add_dns(&mut self, name: &str) -> Result<(), Error> {
        self.0.dns.push(name.to_owned().try_into().map_err(Error::Policy)?);
        Ok(())
    }

    /// Demands the claim `name`, with this value or with another that is allowed in the same way.
    pub fn allow_claim(&mut self, name: &str, value: &str) -> Result<(), Error> {
        claims::check(name, value)?;
        self.0.claims.push(Claim { name: name.into(), value: value.into() });
        Ok(())
    }
}

/// A policy's file, and the entries that are to join it. Each change returns whether it was needed.
#[derive(Debug)]
pub struct PolicyEditor {
    text: String,
    policy: Policy,
    /// New entries that shut someone out. They go to the top, where a cut file still has them.
    denials: String,
    admissions: String,
}

impl PolicyEditor {
    /// Starts from a policy's file, which may be empty.
    pub fn new(text: &str) -> Result<Self, Error> {
        let (policy, denials, admissions) = (Policy::parse(text)?, String::new(), String::new());
        Ok(Self { text: text.into(), policy, denials, admissions })
    }

    /// Admits a device.
    pub fn add_device(&mut self, device: Device<'_>) -> Result<bool, Error> {
        let (Device::Chain(chain) | Device::Model(chain, _)) = device;
        let (root, stages) = (KeyId::of(chain.root_key()), chain.certificates());
        let unfit = |why: Rejection| Error::Policy(why.to_string());
        if self.policy.revoked_devices.contains(&root) {
            return Err(still_revoked(Rejection::DeviceRevoked(root.into())));
        }
        let is_release = |stage: &Certificate| {
            self.policy.releases.values().any(|it| stage.code.as_deref() == Some(&it.code.0))
        };
        if check_no_guest(stages).is_err() || stages.iter().any(is_release) {
            return Err(Error::Policy("this is a guest's chain; give the device's own".into()));
        }

        let mut file = File::default();
        let mut entry = DeviceEntry {
            root,
            firmware: None,
            model: None,
            loader: None,
            min_stored: Floor::default(),
            authority: None,
            code: None,
        };
        let listed = self.policy.devices.get(&root).map_or(&[][..], Vec::as_slice);
        let is_listed = match (device, FirmwareRelease::of(stages)) {
            (Device::Chain(_), Some(release)) => {
                release.check(stages).map_err(unfit)?;
                let FirmwareRelease { loader, authority, code, floor } = release;
                (entry.loader, entry.min_stored) = (Some(loader), floor);
                (entry.authority, entry.code) = (Some(authority), Some(code));
                let verdicts = listed.iter().filter_map(|boot| match boot {
                    Boot::Release(release) => Some(release.check(stages)),
                    _ => None,
                });
                let verdicts: Vec<_> = verdicts.collect();
                let is_listed = verdicts.contains(&Ok(()));
                // A second entry for the same release would take the floor away.
                let mut refusals = verdicts.into_iter().filter_map(Result::err);
                match refusals.find(|it| matches!(it, Rejection::StoredIndex { .. })) {
                    Some(why) if !is_listed => return Err(unfit(why)),
                    _ => is_listed,
                }
            }
            (Device::Chain(_), None) => {
                let key = KeyId::of(&stages.last().expect("a chain has a stage").key);
                check_firmware(key, stages).map_err(unfit)?;
                entry.firmware = Some(key);
                listed.contains(&Boot::Firmware(key))
            }
            (Device::Model(_, name), _) => {
                match self.policy.models.get(name) {
                    Some(model) => model.check(stages).map_err(unfit)?,
                    None => file.model.push(model_of(name, stages)?),
                }
                entry.model = Some(name.into());
                listed.contains(&Boot::Model(name.into()))
            }
        };
        file.device.push(entry);
        self.admit(!is_listed, file)
    }

    /// Admits a release.
    pub fn add_release(&mut self, Release(entry): Release) -> Result<bool, Error> {
        let (name, index, build) = (&entry.name, entry.index, entry.build());
        self.policy.check_not_revoked(name, index, Some(&build)).map_err(still_revoked)?;
        match self.policy.releases.get(&entry.salted()) {
            Some(listed) if *listed != entry => Err(Error::Policy(format!(
                "release {index} of {name:?} is listed with other names or claims; edit its entry"
            ))),
            listed => {
                self.admit(listed.is_none(), File { release: vec![entry], ..File::default() })
            }
        }
    }

    /// Shuts out the device with this root key, whatever it boots.
    pub fn revoke_device(&mut self, root: &PublicKey) -> Result<bool, Error> {
        let root = KeyId::of(root);
        let file = File { revoked_device: vec![RevokedDevice { root }], ..File::default() };
        self.deny(!self.policy.revoked_devices.contains(&root), file)
    }

    /// Shuts out one release.
    pub fn revoke_release(&mut self, release: &Release) -> Result<bool, Error> {
        let build = release.0.build();
        let is_needed = !self.policy.revoked_releases.contains(&build);
        self.deny(is_needed, File { revoked_release: vec![build], ..File::default() })
    }

    /// Shuts out each release of the guest `name` with a rollback index below `index`.
    pub fn revoke_below(&mut self, name: &str, index: u64) -> Result<bool, Error> {
        let is_needed = self.policy.minimums.get(name).copied().unwrap_or(0) < index;
        let minimum = Minimum { name: name.into(), index };
        self.deny(is_needed, File { minimum: vec![minimum], ..File::default() })
    }

    /// Whether the policy admits a device with this root key, or did before it was revoked.
    pub fn lists_device(&self, root: &PublicKey) -> bool {
        self.policy.devices.contains_key(&KeyId::of(root))
    }

    /// Whether the policy admits this release, or did before it was revoked.
    pub fn lists_release(&self, release: &Release) -> bool {
        self.policy.releases.keys().any(|(build, _)| *build == release.0.build())
    }

    /// Whether the policy has a release of the guest with this name.
    pub fn lists_name(&self, name: &str) -> bool {
        self.policy.releases.values().any(|it| it.name == name)
    }

    /// The file with its new entries.
    pub fn finish(self) -> Result<String, Error> {
        let (head, rest) = self.text.split_at(first_entry(&self.text));
        let line_end = if self.text.contains("\r\n") { "\r\n" } else { "\n" };
        // A blank line stands between what was there and what is new.
        let join = |mut text: String, more: &str| {
            while !text.is_empty() && !more.is_empty() && !text.ends_with(&line_end.repeat(2)) {
                text += line_end;
            }
            text + more
        };
        let text = match self.denials.replace('\n', line_end) {
            none if none.is_empty() => self.text.clone(),
            denials => join(join(head.into(), &denials), rest),
        };
        let text = join(text, &self.admissions.replace('\n', line_end));
        match Policy::parse(&text) {
            Ok(policy) if policy == self.policy => Ok(text),
            _ => Err(Error::Policy(
                "entries can only be added if those that are there start with lines such as \
                 [[device]]"
                    .into(),
            )),
        }
    }

    fn admit(&mut self, is_needed: bool, file: File) -> Result<bool, Error> {
        if is_needed {
            push(&mut self.admissions, &mut self.policy, file)?;
        }
        Ok(is_needed)
    }

    fn deny(&mut self, is_needed: bool, file: File) -> Result<bool, Error> {
        if is_needed {
            push(&mut self.denials, &mut self.policy, file)?;
        }
        Ok(is_needed)
    }
}

fn push(text: &mut String, policy: &mut Policy, file: File) -> Result<(), Error> {
    let entries = toml::to_string(&file).map_err(Error::during("write the policy"))?;
    policy.extend(file).map_err(Error::Policy)?;
    *text += if text.is_empty() { "" } else { "\n" };
    *text += &entries;
    Ok(())
}

fn still_revoked(why: Rejection) -> Error {
    Error::Policy(format!("{why}; to admit it again, first take that out of the file"))
}

/// Where the first entry starts, with the comment that stands directly above it.
fn first_entry(text: &str) -> usize {
    let (mut start, mut end) = (0, 0);
    for line in text.split_inclusive('\n') {
        end += line.len();
        match line.trim_start().chars().next() {
            Some('[') => return start,
            Some('#') => {}
            _ => start = end,
        }
    }
    text.len()
}

fn model_of(name: &str, stages: &[Certificate]) -> Result<Model, Error> {
    let rule = |(number, stage): (usize, &Certificate)| {
        let lacks =
            |what| Error::Policy(format!("stage {number} has no {what}, so no model fits it"));
        Ok(StageRule {
            name: stage.name.clone().ok_or_else(|| lacks("name"))?,
            authority: stage.authority.clone().ok_or_else(|| lacks("authority"))?,
            mode: AllowedMode::of(stage.mode).ok_or_else(|| lacks("normal or debug mode"))?,
            min_stored: Floor::of(stage),
            min_version: stage.security_version.unwrap_or(0),
        })
    };
    Ok(Model { name: name.into(), stage: (1..).zip(stages).map(rule).collect::<Result<_, _>>()? })
}
