//! Keeps a guest from having two disks with one label. Their keys would come from the same secret,
//! so the host could swap them.
//!
//! The guest remembers, until its next boot, which device it has used each label on. That holds
//! whatever the host does. It also looks at the other disks, which the host could disguise, so that
//! an honest mistake shows before the first of two disks is used.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::Error;
use super::error::cannot;
use super::header::Header;
use super::keys::Secrets;
use super::linux::{Device, header_at};
use super::steps::Store;

/// For each label in use, this has a link whose name is the label's hash, and whose target is the
/// device's number. It is in devtmpfs, which is in memory, and which a data disk needs anyway.
const FOLDER: &str = "dev/pvmfw-labels";

/// Runs `work` unless another device has the label. If `work` succeeds, `device` has it from now on.
pub(super) fn claim<T>(
    root: &Path,
    device: &Device,
    (label, secrets): (&[u8], &Secrets),
    work: impl FnOnce() -> Result<T, Error>,
) -> Result<T, Error> {
    // The same header is this very disk under another name, or a copy, which is no other data.
    let own = device.read_header()?;
    let is_twin = |path: &PathBuf| {
        header_at(path).is_ok_and(|it| it != own && Header::verify(&it, secrets).is_ok())
    };
    if let Some(twin) = host_disks(root).find(is_twin) {
        return Err(Error::SameLabel(format!("{twin:?}")));
    }

    let (folder, number) = (root.join(FOLDER), PathBuf::from(device.number.to_string()));
    let link = folder.join(hex::encode(Sha256::digest(label)));
    let failure = || cannot(format!("record the label in {folder:?}"));
    fs::create_dir_all(&folder).map_err(failure())?;
    match symlink(&number, &link) {
        Ok(()) => work().inspect_err(|_| drop(fs::remove_file(&link))),
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(failure()(error)),
        Err(_) => match fs::read_link(&link).map_err(failure())? {
            owner if owner == number => work(),
            owner => Err(Error::SameLabel(format!("the device {}", owner.display()))),
        },
    }
}

/// The block devices that are the host's disks or parts of them, and that Linux has not made itself.
fn host_disks(root: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(root.join("sys/class/block")).into_iter().flatten().flatten();
    let is_real = |it: &fs::DirEntry| ["device", "partition"].map(|name| it.path().join(name));
    entries
        .filter(move |entry| is_real(entry).iter().any(|sign| sign.exists()))
        .map(move |entry| root.join("dev").join(entry.file_name()))
}
