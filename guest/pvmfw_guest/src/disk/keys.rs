//! The keys of a data disk. Stored disks depend on every byte of this.

use bcc_handover::{Zeroizing, older_seal};
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha512};

use super::Error;
use super::content::Survey;
use crate::{Identity, own_index};

/// dm-crypt's key: two for AES-256 in XTS mode, and then one for HMAC-SHA-256.
pub(super) type DataKey = Zeroizing<[u8; 96]>;

/// The public name of a set of keys. Each format, import and move makes a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeyName {
    /// The release whose secret the keys come from.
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
    seal: Zeroizing<[u8; 32]>,
    /// The rollback index, if the guest is updatable. Other guests' secrets do not depend on it.
    index: Option<u64>,
    salt: [u8; 64],
}

impl Secrets {
    pub fn of(identity: &Identity, label: &[u8]) -> Result<Self, Error> {
        let handover = identity.handover()?;
        let index = identity.is_updatable().then(|| own_index(&handover));
        Ok(Self::new(handover.cdi_seal(), index, label))
    }

    pub fn new(seal: &[u8; 32], index: Option<u64>, label: &[u8]) -> Self {
        // The secrets of `Identity::secret` have a salt from "Label:", and another info.
        let salt = Sha512::new_with_prefix("Disk:").chain_update(label).finalize().into();
        Self { seal: Zeroizing::new(*seal), index, salt }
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
            data: self.derive(name.index, &[b"Data", &name.id])?,
            header: self.derive(name.index, &[b"Header", &name.id])?,
            owner: *self.derive(name.index, &[b"Owner", &name.id])?,
        })
    }

    /// Names the keys of release `index` for a disk that starts with `content`.
    ///
    /// Other content gets other keys, even from a host that repeats the nonce. So a host that
    /// replays a move or an import gets no sector of its own choice sealed under keys that are in use.
    pub fn name(&self, index: u64, nonce: &[u8; 32], content: &Survey) -> Result<KeyName, Error> {
        Ok(KeyName { index, id: *self.derive(index, &[b"Id", nonce, &*content.digest()])? })
    }

    fn derive<const N: usize>(
        &self,
        index: u64,
        info: &[&[u8]],
    ) -> Result<Zeroizing<[u8; N]>, Error> {
        let own = self.own_index();
        let steps = own.checked_sub(index).ok_or(Error::NewerRelease { index, own })?;
        let seal = older_seal(&self.seal, steps.try_into().or(Err(Error::Foreign))?);
        let mut output = Zeroizing::new([0; N]);
        Hkdf::<Sha512>::new(Some(&self.salt), &*seal)
            .expand_multi_info(info, &mut *output)
            .expect("no key is too long for HKDF");
        Ok(output)
    }
}
