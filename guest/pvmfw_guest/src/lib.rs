//! Gives a Linux guest what pvmfw left for it: a certificate chain that says what is running, a key
//! that signs a server's challenges, secrets, and a data [`disk`] under them. Nothing here gives out
//! a CDI, which is one of the two secrets that all the others are derived from.
//!
//! ```no_run
//! let identity = pvmfw_guest::Identity::find()?;
//! let proof = (identity.chain()?.to_bytes(), identity.answer(b"a server's challenge")?);
//! let key = identity.secret(b"data disk", None)?;
//! pvmfw_guest::wipe()?;
//! # Ok::<(), pvmfw_guest::Error>(())
//! ```

mod danger;
pub mod disk;
mod source;

use std::path::{Path, PathBuf};
use std::{fmt, io};

use bcc_handover::{Cdi, Handover, labelled_secret, older_seal};
pub use bcc_handover::{Chain, KeyId, Zeroizing};
pub use pvmfw_attest::{Claims, GuestKey, ServerCertificates};

pub use self::danger::Danger;
use self::source::{Source, SysfsTree};

/// The start of the line that says which release has stored a key.
const KEY_MARK: &str = "pvmfw release mark: ";

/// Why there is no identity, or no such secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("{0:?} is not there; mount sysfs on /sys")]
    NoTree(PathBuf),
    #[error("the device tree names no handover, so pvmfw did not start this guest")]
    NoHandover,
    #[error("cannot read the handover from {0:?}: {1}; that needs root, and /dev")]
    Device(PathBuf, io::Error),
    #[error("cannot wipe the handover through {0:?}: {1}; that needs root, and /dev")]
    Wipe(PathBuf, io::Error),
    #[error(transparent)]
    Request(pvmfw_attest::Error),
    #[error("the handover is damaged, or was wiped: {0}")]
    Handover(#[from] bcc_handover::Error),
    #[error("this guest was not signed with --updatable, so it has no older secrets")]
    NotUpdatable,
    #[error("this guest has rollback index {own}, and cannot know the secrets of {wanted}")]
    Newer { own: u64, wanted: u64 },
    #[error(
        "the firmware gave this guest no secret of the retired key {0}; that needs an image with \
         that --retired-key, and a guest that its --avb-key signed with --updatable"
    )]
    NoRetiredKey(KeyId),
    #[error(
        "this guest's secret ends with this boot, and all data under it would be lost then; sign \
         the guest with --updatable"
    )]
    Fleeting,
    #[error(
        "no release's `request` has made this key, so a revoked release may know it; remove the \
         file to get a new key"
    )]
    ForeignKey,
}

impl Error {
    /// The danger that the caller can [allow](Identity::allowing), if this is a refusal of one.
    pub fn danger(&self) -> Option<Danger> {
        match self {
            Self::Fleeting => Some(Danger::FleetingSecret),
            Self::ForeignKey => Some(Danger::ForeignKey),
            _ => None,
        }
    }
}

/// Erases the handover from the guest's memory, with the secrets of retired keys, so that no program
/// finds an [`Identity`] until the next boot. An `Identity` that was found before keeps working. A
/// second wipe succeeds too.
pub fn wipe() -> Result<(), Error> {
    wipe_under(Path::new("/"))
}

/// Like [`wipe`], where `dev` and `sys` are mounted under `root`.
pub fn wipe_under(root: &Path) -> Result<(), Error> {
    Source::find(root, &SysfsTree::under(root)?)?.wipe()
}

/// The guest's handover. It is wiped from this process when it is dropped.
pub struct Identity {
    bytes: Zeroizing<Vec<u8>>,
    sealing: Option<String>,
    is_new: bool,
    allowed: Vec<Danger>,
}

impl Identity {
    /// Reads the handover through the open-dice driver or, without one, through `/dev/mem`.
    pub fn find() -> Result<Self, Error> {
        Self::find_under(Path::new("/"))
    }

    /// Like [`find`](Self::find), where `dev` and `sys` are mounted under `root`.
    pub fn find_under(root: &Path) -> Result<Self, Error> {
        let tree = SysfsTree::under(root)?;
        let sealing = tree.chosen("pvmfw,sealing");
        let identity = Self {
            bytes: Source::find(root, &tree)?.read()?,
            sealing: sealing.map(|it| String::from_utf8_lossy(&it).trim_end_matches('\0').into()),
            is_new: tree.chosen("avf,new-instance").is_some(),
            allowed: Vec::new(),
        };
        identity.handover()?;
        Ok(identity)
    }

    /// The same identity, with which no call is refused for this danger.
    #[must_use]
    pub fn allowing(mut self, danger: Danger) -> Self {
        self.allowed.push(danger);
        self
    }

    /// The certificates from the device's root key to this guest. They are not secret.
    pub fn chain(&self) -> Result<Chain<'_>, Error> {
        Ok(self.handover()?.chain().clone())
    }

    /// Signs a verifier's challenge.
    pub fn answer(&self, challenge: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.handover()?.answer(challenge))
    }

    /// Signs a verifier's challenge, and ties the answer to a channel. `binding` names the guest's
    /// own end of the channel, as its public key does, and must never come from the peer.
    pub fn bound_answer(&self, challenge: &[u8], binding: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.handover()?.bound_answer(challenge, binding))
    }

    /// A certificate request in PEM, which proves to a server that this guest holds `key`, makes
    /// these `claims`, and has seen `challenge`. The key must never come from the host, nor from
    /// another release: make a new one, or [read](Self::read_key) one that this release has stored.
    pub fn request(
        &self,
        key: &GuestKey,
        challenge: &[u8],
        claims: &Claims,
    ) -> Result<String, Error> {
        key.request(&self.handover()?, challenge, claims).map_err(Error::Request)
    }

    /// `key` as PKCS#8 in PEM, behind a line by which only this release knows it as its own.
    pub fn write_key(&self, key: &GuestKey) -> Result<Zeroizing<String>, Error> {
        let pem = key.to_pem().map_err(Error::Request)?;
        Ok(Zeroizing::new([&self.key_mark(&pem)?, "\n", &pem].concat()))
    }

    /// The key in a file from [`write_key`](Self::write_key), or `None` if another release wrote
    /// it. That release may be revoked by now, and would open whatever a server wraps for its key.
    pub fn read_key(&self, file: &[u8]) -> Result<Option<GuestKey>, Error> {
        let key = GuestKey::parse(file).map_err(Error::Request)?;
        let mark = self.key_mark(&key.to_pem().map_err(Error::Request)?)?;
        if file.starts_with(KEY_MARK.as_bytes()) {
            // This comparison need not take constant time: the file's writer is gone by now.
            return Ok(file.starts_with(mark.as_bytes()).then_some(key));
        }
        self.allowed.contains(&Danger::ForeignKey).then_some(Some(key)).ok_or(Error::ForeignKey)
    }

    /// CDI_attest changes with each release, and no release can derive another's.
    fn key_mark(&self, pem: &str) -> Result<String, Error> {
        let label = Zeroizing::new(["Key:", pem].concat());
        let mark = labelled_secret(self.handover()?.cdi_attest(), label.as_bytes());
        Ok([KEY_MARK, &hex::encode(&mark[..32])].concat())
    }

    /// The secret for `label`: that of this release or, with `rollback_index`, that of an older
    /// one. It is refused if it would end with this boot.
    pub fn secret(
        &self,
        label: &[u8],
        rollback_index: Option<u64>,
    ) -> Result<Zeroizing<[u8; 64]>, Error> {
        let handover = self.handover()?;
        self.labelled(handover.cdi_seal(), own_index(&handover), label, rollback_index)
    }

    /// The retired signing keys under which this guest has a [secret](Self::retired_secret) too.
    pub fn retired_keys(&self) -> Result<Vec<KeyId>, Error> {
        Ok(self.handover()?.retired_seals().iter().map(|(key, _)| *key).collect())
    }

    /// The [`secret`](Self::secret) that this guest had while `key` signed it. It is for reading old
    /// data and no more: whoever has stolen that key may know the secret, and may have forged that
    /// data.
    pub fn retired_secret(
        &self,
        key: KeyId,
        label: &[u8],
        rollback_index: Option<u64>,
    ) -> Result<Zeroizing<[u8; 64]>, Error> {
        let handover = self.handover()?;
        let found = handover.retired_seals().iter().find(|(id, _)| *id == key);
        let (_, seal) = found.ok_or(Error::NoRetiredKey(key))?;
        self.labelled(seal, own_index(&handover), label, rollback_index)
    }

    /// The secret for `label` at `rollback_index`, from the CDI_seal of the index `own`.
    fn labelled(
        &self,
        seal: &Cdi,
        own: u64,
        label: &[u8],
        rollback_index: Option<u64>,
    ) -> Result<Zeroizing<[u8; 64]>, Error> {
        self.require_lasting_secret()?;
        let wanted = rollback_index.unwrap_or(own);
        let steps = own.checked_sub(wanted).ok_or(Error::Newer { own, wanted })?;
        let steps = u16::try_from(steps).ok().filter(|&steps| steps == 0 || self.is_updatable());
        let seal = older_seal(seal, steps.ok_or(Error::NotUpdatable)?);
        Ok(labelled_secret(&seal, label))
    }

    /// Whether the guest's secrets survive an update, but not a downgrade.
    pub fn is_updatable(&self) -> bool {
        self.sealing() == Some("versioned")
    }

    /// The firmware's word for how long the guest's secrets last: `fresh`, `instance-disk`,
    /// `deferred`, `fixed` or `versioned`. Android's firmware gives none.
    pub fn sealing(&self) -> Option<&str> {
        self.sealing.as_deref()
    }

    fn require_lasting_secret(&self) -> Result<(), Error> {
        let is_fleeting = self.sealing() == Some("fresh");
        if is_fleeting && !self.allowed.contains(&Danger::FleetingSecret) {
            return Err(Error::Fleeting);
        }
        Ok(())
    }

    /// Whether the guest's secrets are new at this boot. If so, and there is no instance disk, they
    /// are new at every boot.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    fn handover(&self) -> Result<Handover<'_>, Error> {
        Ok(Handover::verify(&self.bytes)?)
    }
}

/// The rollback index of the guest that got `handover`.
fn own_index(handover: &Handover<'_>) -> u64 {
    handover.certificates().last().and_then(|it| it.security_version).unwrap_or(0)
}

/// Leaves the secrets out.
impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").finish_non_exhaustive()
    }
}
