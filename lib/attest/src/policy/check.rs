//! Holds a request against a policy.

use bcc_handover::{Certificate, Hash, Mode, Rejection as ChainFault};

use super::file::{AllowedMode, Build, Claim, Floor, Hex, KeyId, Model, ReleaseEntry};
use super::{Boot, FirmwareRelease, Policy};
use crate::{Claims, Rejection, Request};

/// A guest that a policy has admitted. Only [`Policy::check`] makes one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Admitted {
    /// The guest's signed name.
    pub name: String,
    /// Its rollback index.
    pub rollback_index: u64,
    /// Its mode, which is normal unless the policy lists a debuggable build.
    pub mode: Mode,
    /// The [`instance_hash`](bcc_handover::instance_hash) of the ID that its host gave, if any.
    pub instance_hash: Option<Hash>,
    /// The ID of its device's root key.
    pub device: String,
    /// The DNS names and addresses that the policy gives its release.
    pub dns: Vec<String>,
    /// All that it claims, also what the policy does not ask for.
    pub claims: Claims,
    pub(crate) key: Vec<u8>,
    pub(crate) challenge: Vec<u8>,
}

impl Policy {
    /// Admits the guest behind `request`, if it has answered `challenge`, and if this policy lists
    /// its device and its release. `challenge` must have 16 random bytes or more, and must never have
    /// been used before.
    pub fn check(&self, request: &Request, challenge: &[u8]) -> Result<Admitted, Rejection> {
        let chain = request.verify(challenge)?;
        let root = KeyId::of(chain.root_key());
        let (guest, stages) = chain.certificates().split_last().expect("a chain has a stage");
        self.check_device(root, stages)?;
        let release = self.find_release(guest)?;
        let claims = &request.evidence.claims;
        for Claim { name, .. } in &release.claims {
            let value = claims.get(name).ok_or_else(|| Rejection::ClaimMissing(name.clone()))?;
            if !release.claims.iter().any(|it| it.name == *name && it.value == value) {
                return Err(Rejection::ClaimOther(name.clone(), value.into()));
            }
        }
        if !self.allows_short_challenges {
            bcc_handover::check_challenge(challenge)?;
        }
        Ok(Admitted {
            name: release.name.clone(),
            rollback_index: release.index,
            mode: guest.mode,
            instance_hash: guest.instance_hash(),
            device: root.into(),
            dns: release.dns.iter().map(|it| it.0.clone()).collect(),
            claims: claims.clone(),
            key: request.key.clone(),
            challenge: challenge.into(),
        })
    }

    /// `stages` are those before the guest. Each way to name a device fixes the last of them, so a
    /// guest that adds a stage to its own chain fits none.
    fn check_device(&self, root: KeyId, stages: &[Certificate]) -> Result<(), Rejection> {
        if self.revoked_devices.contains(&root) {
            return Err(Rejection::DeviceRevoked(root.into()));
        }
        let mut verdict = Err(Rejection::DeviceUnknown(root.into()));
        let Some(boots) = self.devices.get(&root) else { return verdict };
        check_no_guest(stages)?;
        for boot in boots {
            // A floor that is not met says more than that another entry does not fit.
            verdict = verdict.or_else(|earlier| {
                match boot {
                    Boot::Firmware(key) => check_firmware(*key, stages),
                    Boot::Release(release) => release.check(stages),
                    Boot::Model(name) => self.models[name].check(stages),
                }
                .map_err(|later| {
                    if matches!(earlier, Rejection::StoredIndex { .. }) { earlier } else { later }
                })
            });
        }
        verdict
    }

    /// Fails if a release is revoked, by its own `build` or by a minimum for its name.
    pub(super) fn check_not_revoked(
        &self,
        name: &str,
        index: u64,
        build: Option<&Build>,
    ) -> Result<(), Rejection> {
        if build.is_some_and(|it| self.revoked_releases.contains(it)) {
            return Err(Rejection::ReleaseRevoked(name.into(), index));
        }
        match self.minimums.get(name) {
            Some(&least) if index < least => {
                Err(Rejection::ReleaseOld { name: name.into(), found: index, least })
            }
            _ => Ok(()),
        }
    }

    fn find_release(&self, guest: &Certificate) -> Result<&ReleaseEntry, Rejection> {
        let name = guest.name.clone().unwrap_or_default();
        let index = guest.security_version.unwrap_or(0);
        let build = build_of(guest);
        self.check_not_revoked(&name, index, build.as_ref())?;
        match build.and_then(|it| self.releases.get(&(it, guest.salt_hash().map(Hex)))) {
            Some(release) if Some(release.mode) == AllowedMode::of(guest.mode) => Ok(release),
            None if guest.mode == Mode::Normal => Err(Rejection::ReleaseUnknown(name, index)),
            _ => Err(ChainFault::GuestMode(guest.mode).into()),
        }
    }
}

fn build_of(guest: &Certificate) -> Option<Build> {
    let hash = |bytes: &Option<Vec<u8>>| bytes.as_deref()?.try_into().ok().map(Hex);
    Some(Build {
        name: guest.name.clone()?,
        index: guest.security_version?,
        authority: hash(&guest.authority)?,
        code: hash(&guest.code)?,
    })
}

pub(super) fn check_no_guest(stages: &[Certificate]) -> Result<(), Rejection> {
    match stages.iter().position(Certificate::is_marked_as_guest) {
        Some(index) => Err(ChainFault::Extended(index + 1).into()),
        None => Ok(()),
    }
}

pub(super) fn check_firmware(key: KeyId, stages: &[Certificate]) -> Result<(), Rejection> {
    check_exact(stages, stages.last().is_some_and(|it| KeyId::of(&it.key) == key))
}

/// Demands that every stage is in normal mode, and that they are those which the policy `lists`.
fn check_exact(stages: &[Certificate], lists: bool) -> Result<(), Rejection> {
    if let Some((number, stage)) = (1..).zip(stages).find(|(_, it)| it.mode != Mode::Normal) {
        return Err(ChainFault::Mode(number, stage.mode).into());
    }
    let found = || stages.last().map_or("none".into(), |it| it.key.id());
    if lists { Ok(()) } else { Err(Rejection::DeviceFirmware(found())) }
}

impl FirmwareRelease {
    /// The release in which `stages` end, with its stored indexes as the floor, if it has any.
    pub(super) fn of(stages: &[Certificate]) -> Option<Self> {
        let [.., loader, last] = stages else { return None };
        last.stored_indexes()?;
        let Build { authority, code, .. } = build_of(last)?;
        Some(Self { loader: KeyId::of(&loader.key), authority, code, floor: Floor::of(last) })
    }

    pub(super) fn check(&self, stages: &[Certificate]) -> Result<(), Rejection> {
        let found = Self::of(stages).map(|it| Self { floor: self.floor.clone(), ..it });
        check_exact(stages, found.as_ref() == Some(self))?;
        stages.last().map_or(Ok(()), |last| self.floor.check(last))
    }
}

impl Floor {
    /// An index that the certificate of `stage` does not have counts as 0.
    fn check(&self, stage: &Certificate) -> Result<(), Rejection> {
        let stored = stage.stored_indexes().unwrap_or_default();
        for (image, &least) in &self.0 {
            let found = stored.get(image).copied().unwrap_or(0);
            if found < least {
                return Err(Rejection::StoredIndex { image: image.clone(), found, least });
            }
        }
        Ok(())
    }
}

impl Model {
    pub(super) fn check(&self, stages: &[Certificate]) -> Result<(), Rejection> {
        if stages.len() != self.stage.len() {
            // These counts include the guest.
            let (found, expected) = (stages.len() + 1, self.stage.len() + 1);
            return Err(ChainFault::Length { found, expected }.into());
        }
        for (stage, (found, rule)) in (1..).zip(stages.iter().zip(&self.stage)) {
            let model = self.name.clone();
            let facts = [
                ("name", found.name.as_ref() == Some(&rule.name)),
                ("authority", found.authority.as_ref() == Some(&rule.authority)),
                ("mode", AllowedMode::of(found.mode) == Some(rule.mode)),
            ];
            if let Some((what, _)) = facts.into_iter().find(|(_, holds)| !holds) {
                return Err(Rejection::ModelStage { model, stage, what });
            }
            let (version, least) = (found.security_version.unwrap_or(0), rule.min_version);
            if version < least {
                return Err(Rejection::ModelVersion { model, stage, found: version, least });
            }
            rule.min_stored.check(found)?;
        }
        Ok(())
    }
}
