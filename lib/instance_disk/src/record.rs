//! The firmware's record, and its seal: AES-256-GCM under a key from the loader's CDI_seal.

use core::fmt;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use fast_sha2::Sha512;
use hkdf::SimpleHkdf;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};
use zeroize::{Zeroize, Zeroizing};

use crate::{Block, Error};

pub(crate) const SEALED_SIZE: usize = size_of::<Sealed>();

/// The guest that an instance belongs to, and the instance's secret. The format fixes these fields.
#[derive(Clone, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Record {
    /// The guest's code hash, as DICE measures it.
    pub code: [u8; 64],
    /// Its authority hash.
    pub authority: [u8; 64],
    /// Random bytes from the first boot.
    pub salt: [u8; 64],
    /// Its DICE mode.
    pub mode: u8,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Sealed {
    record: Record,
    tag: [u8; 16],
    nonce: [u8; 12],
}

impl Record {
    pub(crate) fn seal(
        &self,
        cdi_seal: &[u8; 32],
        nonce: &[u8; 12],
    ) -> Result<[u8; SEALED_SIZE], Error> {
        let mut record = self.clone();
        let tag = cipher(cdi_seal)?.encrypt_inout_detached(
            nonce.into(),
            &[],
            record.as_mut_bytes().into(),
        );
        Ok(transmute!(Sealed { record, tag: tag.or(Err(Error::Seal))?.into(), nonce: *nonce }))
    }

    pub(crate) fn open(block: &Block, cdi_seal: &[u8; 32]) -> Result<Self, Error> {
        let (Sealed { mut record, tag, nonce }, _) =
            Sealed::read_from_prefix(block).or(Err(Error::Seal))?;
        let opened = cipher(cdi_seal)?.decrypt_inout_detached(
            &nonce.into(),
            &[],
            record.as_mut_bytes().into(),
            &tag.into(),
        );
        opened.map(|()| record).or(Err(Error::Seal))
    }
}

fn cipher(cdi_seal: &[u8; 32]) -> Result<Aes256Gcm, Error> {
    let mut key = Zeroizing::new([0; 32]);
    SimpleHkdf::<Sha512>::new(None, cdi_seal)
        .expand(b"vm-instance", &mut *key)
        .or(Err(Error::Seal))?;
    Ok(Aes256Gcm::new((&*key).into()))
}

impl Drop for Record {
    fn drop(&mut self) {
        self.salt.zeroize();
    }
}

/// Leaves out the salt.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record").field("mode", &self.mode).finish_non_exhaustive()
    }
}
