//! An encrypted data disk under the guest's secret, on which a changed block is an I/O error.
//!
//! ```no_run
//! use pvmfw_guest::disk::{Disk, Error, Format};
//!
//! let (identity, name) = (pvmfw_guest::Identity::find()?, "data".parse()?);
//! let disk = Disk::new("/dev/vdb", b"data");
//! if let Err(error) = disk.open(&identity, &name, None) {
//!     // The host can blank a disk, so a guest that must not start afresh stops here in any case.
//!     let Error::Blank = error else { return Err(error.into()) };
//!     disk.format(&identity, Format::default())?;
//!     disk.open(&identity, &name, None)?;
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// `steps` and `moving` decide, over any `Store`. `linux` is the real store, and `tests` has a model of one.
mod content;
mod error;
mod geometry;
mod header;
mod kernel;
mod keys;
mod label;
mod linux;
mod moving;
mod name;
mod noise;
mod steps;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use self::error::Error;
pub use self::geometry::SectorSize;
use self::keys::Secrets;
use self::linux::{Device, first_block, header_at};
pub use self::name::Name;
use self::steps::Settled;
use crate::{Danger, Identity, KeyId};

/// A block device of the host's, and the label that says which of the guest's disks it should be.
#[derive(Clone, Debug)]
pub struct Disk {
    device: PathBuf,
    label: Vec<u8>,
    root: PathBuf,
    retired_key: Option<KeyId>,
}

/// How a data disk is made.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Format {
    /// Whether a disk that is not blank is overwritten too.
    pub may_destroy: bool,
    /// Without one, a formatted disk has large sectors. An imported one keeps the small ones that
    /// its file system may rely on.
    pub sector_size: Option<SectorSize>,
}

/// What [`Disk::open`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Opened {
    /// The rollback index of the release whose secret the data was under, if it was moved.
    pub moved_from: Option<u64>,
    /// The key that signed that release, if it is a retired one.
    pub retired_key: Option<KeyId>,
    /// How many sectors the move has found changed or unreadable. Each stays an I/O error until it
    /// is written again.
    pub lost_sectors: usize,
    /// The offset in the data of the first such sector.
    pub first_lost: Option<u64>,
}

impl Disk {
    /// Names a disk, and does not touch it yet.
    pub fn new(device: impl Into<PathBuf>, label: &[u8]) -> Self {
        Self { device: device.into(), label: label.into(), root: "/".into(), retired_key: None }
    }

    /// The same disk, where `dev` is mounted under `root`.
    #[must_use]
    pub fn under(self, root: &Path) -> Self {
        Self { root: root.into(), ..self }
    }

    /// The same disk, which [`open`](Self::open) also moves to this release's secret if it is under
    /// the secret of the retired signing key `key`. The floor holds for that key's releases too.
    ///
    /// Whoever has stolen that key may have forged the whole disk, and nothing here can tell.
    #[must_use]
    pub fn admitting_retired_key(self, key: KeyId) -> Self {
        Self { retired_key: Some(key), ..self }
    }

    /// Makes the device a data disk that is full of zeroes, and returns how many bytes it holds.
    pub fn format(&self, identity: &Identity, format: Format) -> Result<u64, Error> {
        without_traces(|| {
            identity.require_lasting_secret()?;
            let secrets = Secrets::of(identity, &self.label)?;
            let device = Device::claim(&self.root, &self.device)?;
            let sector_size = format.sector_size.unwrap_or(SectorSize::Large);
            self.with_label(&device, &secrets, || {
                steps::create(&device, &secrets, sector_size, format.may_destroy, None)
            })
        })
    }

    /// Like [`format`](Self::format), but the disk starts with a copy of `old`, which is in plain
    /// dm-crypt with `aes-xts-plain64` under `key`. It is refused if `old` starts with noise, as
    /// under a wrong key. Nothing shows whether the host has changed `old`.
    pub fn import(
        &self,
        identity: &Identity,
        old: &Path,
        key: &[u8; 64],
        format: Format,
    ) -> Result<u64, Error> {
        without_traces(|| {
            identity.require_lasting_secret()?;
            let secrets = Secrets::of(identity, &self.label)?;
            let device = Device::claim(&self.root, &self.device)?;
            let sector_size = format.sector_size.unwrap_or(SectorSize::Small);
            device.with_plain(old, key, |view, size| {
                if !secrets.allows(Danger::Noise)
                    && !noise::is_data(&header_at(old)?, &first_block(view)?)
                {
                    return Err(Error::Noise);
                }
                let old = Some((view, size));
                self.with_label(&device, &secrets, || {
                    steps::create(&device, &secrets, sector_size, format.may_destroy, old)
                })
            })
        })
    }

    /// Shows the disk's data as `/dev/mapper/NAME`. Data that is under the secret of an older
    /// release is first moved to this release's, if that release's rollback index is at least
    /// `floor`. Without a floor no older release's data is taken. A retired key's data is taken only
    /// if that key is [admitted](Self::admitting_retired_key).
    pub fn open(
        &self,
        identity: &Identity,
        name: &Name,
        floor: Option<u64>,
    ) -> Result<Opened, Error> {
        without_traces(|| {
            let secrets = Secrets::of(identity, &self.label)?;
            let secrets = secrets.admitting(self.retired_key);
            let floor = secrets.floor(floor)?;
            let device = Device::claim(&self.root, &self.device)?;
            device.require_free(name)?;
            // A disk that is not this guest's has no label to share.
            steps::examine(&device, &secrets)?;
            self.with_label(&device, &secrets, || {
                let Settled { header, origin, lost } = steps::settle(&device, &secrets, floor)?;
                device.publish(name, &header.geometry, &secrets.keys(&header.key)?.data)?;
                Ok(Opened {
                    moved_from: origin.map(|it| it.index),
                    retired_key: origin.and_then(|it| it.signer.retired()),
                    lost_sectors: lost.len(),
                    first_lost: lost.first().copied(),
                })
            })
        })
    }

    /// Runs `work`, unless another of the guest's disks has this one's label.
    fn with_label<T>(
        &self,
        device: &Device,
        secrets: &Secrets,
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        if secrets.allows(Danger::SameLabel) {
            return work();
        }
        label::claim(&self.root, device, (&self.label, secrets), work)
    }
}

/// Takes away the device that [`Disk::open`] has made, and its key. It needs no [`Identity`], and
/// so works after a wipe.
pub fn close(name: &Name) -> Result<(), Error> {
    close_under(Path::new("/"), name)
}

/// Like [`close`], where `dev` is mounted under `root`.
pub fn close_under(root: &Path, name: &Name) -> Result<(), Error> {
    linux::close(root, name)
}

/// Runs `work`, and then clears the stack that it has used, where keys and requests with keys lay.
fn without_traces<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn deeper<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = deeper(work);
    zeroize::zeroize_stack::<{ 64 * 1024 }>();
    result
}
