//! The keys of a data disk. Stored disks depend on every byte of this.

use bcc_handover::{Cdi, KeyId, Zeroizing, older_seal};
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha512};

use super::Error;
use super::content::Survey;
use crate::{Danger, Identity, own_index};

/// dm-crypt's key: two for AES-256 in XTS mode, and then one for HMAC-SHA-256.
pub(super) type DataKey = Zeroizing<[u8; 96]>;

/// The key that signed a release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signer {
    /// The one that signed this guest.
    Own,
    Retired(KeyId),
}

impl Signer {
    pub fn retired(self) -> Option<KeyId> {
        if let Self::Retired(key) = self { Some(key) } else { None }
    }
}

/// The public name of a set of keys. Each format, import and move makes a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeyName {
    /// With `index`, the release whose secret the keys come from.
    pub signer: Signer,
    pub index: u64,
    pub id: [u8; 32],
}

pub(super) struct Keys {
    pub data: DataKey,
    header: Zeroizing<[u8; 32]>,
    /// It stands in the header, and tells another's disk from a changed one of ours.
    pub owner: [u8; 32],
}

impl Keys {
    pub fn header_mac(&self, bytes: &[u8]) -> Hmac<Sha256> {
        let mac = Hmac::new_from_slice(&*self.header).expect("HMAC takes a key of any size");
        mac.chain_update(bytes)
    }
}

/// What one release knows of the disks with one label.
pub(super) struct Secrets {
    /// The CDI_seal of this release's index, under each signer.
    seals: Vec<(Signer, Zeroizing<Cdi>)>,
    /// The retired key whose data the caller takes.
    admitted: Option<KeyId>,
    /// The rollback index, if the guest is updatable. Other guests' secrets do not depend on it.
    index: Option<u64>,
    salt: [u8; 64],
    allowed: Vec<Danger>,
}

impl Secrets {
    pub fn of(identity: &Identity, label: &[u8]) -> Result<Self, Error> {
        let handover = identity.handover()?;
        let index = identity.is_updatable().then(|| own_index(&handover));
        let secrets = Self::new(handover.cdi_seal(), handover.retired_seals(), index, label);
        Ok(secrets.allowing(&identity.allowed))
    }

    pub fn new(seal: &Cdi, retired: &[(KeyId, &Cdi)], index: Option<u64>, label: &[u8]) -> Self {
        // The secrets of `Identity::secret` have a salt from "Label:", and another info.
        let salt = Sha512::new_with_prefix("Disk:").chain_update(label).finalize().into();
        // One allocation, so that growth leaves no copy of a secret.
        let mut seals = Vec::with_capacity(1 + retired.len());
        seals.push((Signer::Own, Zeroizing::new(*seal)));
        seals.extend(retired.iter().map(|&(key, it)| (Signer::Retired(key), Zeroizing::new(*it))));
        Self { seals, admitted: None, index, salt, allowed: Vec::new() }
    }

    pub fn allowing(self, dangers: &[Danger]) -> Self {
        Self { allowed: dangers.into(), ..self }
    }

    pub fn allows(&self, danger: Danger) -> bool {
        self.allowed.contains(&danger)
    }

    pub fn admitting(self, admitted: Option<KeyId>) -> Self {
        Self { admitted, ..self }
    }

    /// Fails unless the caller takes this signer's data.
    pub fn admit(&self, signer: Signer) -> Result<(), Error> {
        match signer {
            Signer::Retired(key) if Some(key) != self.admitted => Err(Error::Retired(key)),
            _ => Ok(()),
        }
    }

    /// Finds the signer under which the keys with this index and ID have the mark `owner`.
    pub fn owner(&self, index: u64, id: [u8; 32], owner: [u8; 32]) -> Result<KeyName, Error> {
        for &(signer, _) in &self.seals {
            // This comparison need not take constant time, since only the MAC lets a header pass.
            if *self.derive(signer, index, &[b"Owner", &id])? == owner {
                return Ok(KeyName { signer, index, id });
            }
        }
        // The likely cause is then an image that lacks the key which the caller has named.
        self.admitted.map(|key| self.seal(Signer::Retired(key))).transpose()?;
        Err(Error::Foreign)
    }

    pub fn own_index(&self) -> u64 {
        self.index.unwrap_or(0)
    }

    /// The floor that holds when the caller asks for `wanted`.
    pub fn floor(&self, wanted: Option<u64>) -> Result<u64, Error> {
        match (wanted, self.index) {
            (None, _) => Ok(self.own_index()),
            (Some(_), None) => Err(crate::Error::NotUpdatable.into()),
            (Some(floor), Some(own)) if floor > own => Err(Error::HighFloor { floor, own }),
            (Some(floor), _) => Ok(floor),
        }
    }

    pub fn keys(&self, name: &KeyName) -> Result<Keys, Error> {
        Ok(Keys {
            data: self.derive(name.signer, name.index, &[b"Data", &name.id])?,
            header: self.derive(name.signer, name.index, &[b"Header", &name.id])?,
            owner: *self.derive(name.signer, name.index, &[b"Owner", &name.id])?,
        })
    }

    /// Names this release's keys for a disk that starts with `content`.
    ///
    /// Other content gets other keys, even from a host that repeats the nonce. So a host that
    /// replays a move or an import gets no sector of its own choice sealed under keys that are in use.
    pub fn name(&self, nonce: &[u8; 32], content: &Survey) -> Result<KeyName, Error> {
        let (signer, index) = (Signer::Own, self.own_index());
        Ok(KeyName { signer, index, id: self.id(signer, index, nonce, content)? })
    }

    /// The ID in the [`name`](Self::name) that another release gives.
    pub fn id(
        &self,
        signer: Signer,
        index: u64,
        nonce: &[u8; 32],
        content: &Survey,
    ) -> Result<[u8; 32], Error> {
        Ok(*self.derive(signer, index, &[b"Id", nonce, &*content.digest()])?)
    }

    /// Whether these keys are this very release's.
    pub fn is_current(&self, name: &KeyName) -> bool {
        (name.signer, name.index) == (Signer::Own, self.own_index())
    }

    fn seal(&self, signer: Signer) -> Result<&Cdi, Error> {
        let found = self.seals.iter().find(|it| it.0 == signer).map(|it| &*it.1);
        found.ok_or(signer.retired().map_or(Error::Foreign, Error::NoRetiredKey))
    }

    fn derive<const N: usize>(
        &self,
        signer: Signer,
        index: u64,
        info: &[&[u8]],
    ) -> Result<Zeroizing<[u8; N]>, Error> {
        let own = self.own_index();
        let steps = own.checked_sub(index).ok_or(Error::NewerRelease { index, own })?;
        let seal = older_seal(self.seal(signer)?, steps.try_into().or(Err(Error::Foreign))?);
        let mut output = Zeroizing::new([0; N]);
        Hkdf::<Sha512>::new(Some(&self.salt), &*seal)
            .expand_multi_info(info, &mut *output)
            .expect("no key is too long for HKDF");
        Ok(output)
    }
}
