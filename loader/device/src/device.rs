//! The folder that holds a model device: its disk, its fuses and its secure element.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use avb_storage::{Applet, Memory, Store};
use files::{Access, KEY};
use loader_core::board::Fuses;
use loader_core::board::model::Chip;
use loader_core::disk::FileDisk;
use zerocopy::{IntoBytes, TryFromBytes};
use zeroize::Zeroizing;

pub const DISK: &str = "disk.img";
const FUSES: &str = "fuses";
const SECURE_ELEMENT: &str = "secure-element";
/// The start of the file of fuses. Its last byte is the format's version.
const FUSES_MAGIC: &[u8] = b"PVMFOTP\x01";

pub struct Device {
    folder: PathBuf,
    pub chip: Chip<MemoryFile>,
    /// The open file of fuses. It holds the lock that keeps other commands out, if this one took
    /// it.
    _fuses: File,
}

impl Device {
    /// Writes the fuses and an empty secure element.
    pub fn create(folder: &Path, fuses: Fuses, secret: &[u8; 32]) -> Result<Self> {
        let bytes = Zeroizing::new([FUSES_MAGIC, fuses.as_bytes(), secret].concat());
        files::write(&folder.join(FUSES), &bytes, Access::NewSecret)?;
        files::write(&folder.join(SECURE_ELEMENT), &Memory::default().to_stored(), Access::Public)?;
        Self::open(folder)
    }

    /// Opens a device, and locks it against other commands.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::read(folder, |fuses| match fuses.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another command is using it"),
            result => Ok(result?),
        })
    }

    /// Opens a device without locking it, for a command that changes nothing.
    pub fn open_read_only(folder: &Path) -> Result<Self> {
        Self::read(folder, |_| Ok(()))
    }

    fn read(folder: &Path, lock: impl FnOnce(&File) -> Result<()>) -> Result<Self> {
        let read = || {
            let [fuses, memory] = [FUSES, SECURE_ELEMENT].map(|name| folder.join(name));
            ensure!(fuses.is_file(), "it has no {FUSES}; `pvmfw-device create` makes a device");
            let file = File::open(&fuses)?;
            lock(&file)?;
            let bytes = KEY.read_secret(&fuses)?;
            let parts = bytes
                .strip_prefix(FUSES_MAGIC)
                .and_then(|rest| Fuses::try_read_from_prefix(rest).ok());
            let parts = parts
                .and_then(|(fuses, secret)| Some((fuses, Zeroizing::new(secret.try_into().ok()?))));
            let (fuses, secret) = parts.context("its fuses are damaged, or of a later version")?;
            let stored = KEY.read(&memory).ok().and_then(|bytes| Memory::parse(&bytes));
            let stored =
                stored.context("its secure element is missing, damaged, or of a later version")?;
            let chip = Chip::new(fuses, secret, Applet::new(stored, MemoryFile(memory)));
            Ok(Self { folder: folder.into(), chip, _fuses: file })
        };
        read().with_context(|| format!("device {}", folder.display()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Refuses an output that would replace a part of the device.
    pub fn check_output(&self, output: &Path) -> Result<()> {
        files::protect_inputs(
            [DISK, FUSES, SECURE_ELEMENT].map(|it| self.path(it)).iter().map(PathBuf::as_path),
            output,
        )
    }

    pub fn disk(&self, is_writable: bool) -> Result<FileDisk> {
        let path = self.path(DISK);
        let open = || {
            files::disk::open(&path)?;
            anyhow::Ok(FileDisk::new(
                File::options().read(true).write(is_writable).open(&path)?,
                512,
            )?)
        };
        open().with_context(|| format!("disk {}", path.display()))
    }
}

/// The file that holds the secure element's memory. Each change replaces it whole.
pub struct MemoryFile(PathBuf);

impl Store for MemoryFile {
    fn commit(&mut self, memory: &[u8]) -> bool {
        let result = files::write(&self.0, memory, Access::Edited);
        result.inspect_err(|error| warning!(WriteFailed, "{error:#}")).is_ok()
    }
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("the system has no entropy")?;
    Ok(bytes)
}
