//! A release that is signed already, as by Android's build. Its images are taken as they are, once
//! they verify as they would on a locked device.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use avb_storage::{Applet, Memory};
use files::content::{Content, Family};
use files::{ANY, Access, Want};
use loader_core::bl2::{LOADED, OPTIONAL};
use loader_core::board::model::Chip;
use loader_core::board::{Board, Fuses};
use loader_core::disk::Source;
use loader_core::vbmeta::{Metadata, Unchecked};
use loader_core::{Cause, Error};

use super::{ENTRIES, RECOVERY, Release, image, plain};

const HINT: &str = "the signed images would not boot on a locked device with these keys";

/// A folder's images, as the partitions of a slot without a suffix.
pub struct Folder<'a>(pub &'a Path);

impl Folder<'_> {
    /// The vbmeta of the folder, and those that it chains to. They are not verified.
    pub fn metadata(&mut self) -> Result<Metadata> {
        Ok(Metadata::read(self, "vbmeta", "", &mut Unchecked)?)
    }

    fn open(&self, name: &str) -> loader_core::Result<(File, u64)> {
        let open = || {
            let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it));
            ensure!(is_plain, "a partition's name has only letters, digits, `_` and `-`");
            let path = image(self.0, name);
            files::disk::open(&path).with_context(|| ANY.describe(&path))
        };
        open().map_err(|error| Error::new(Cause::NoPartition, format_args!("{error:#}")))
    }
}

impl Source for Folder<'_> {
    fn size(&self, name: &str) -> loader_core::Result<u64> {
        Ok(self.open(name)?.1)
    }

    fn read(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> loader_core::Result {
        self.open(name)?.0.read_exact_at(buffer, offset).map_err(Error::because(Cause::BadImage))
    }
}

/// Copies vbmeta and each image that it covers into `out`, which has the bootloader. Returns the
/// names of the covered ones.
pub fn take_slot(release: &Release, out: &Path) -> Result<Vec<String>> {
    for (property, file) in ENTRIES.into_iter().filter(|it| release.images.join(it.1).exists()) {
        refuse!(
            InputLeftOut,
            "{file} would be left out of images that are signed; remove it, and give it to their \
             signer as the property {property}"
        )?;
    }
    let mut covered = Folder(&release.images).metadata()?.covered()?;
    let is_taken = |name: &String| ["bootloader", "vbmeta", RECOVERY].contains(&name.as_str());
    if let Some(name) = covered.iter().find(|name| is_taken(name)) {
        bail!("vbmeta covers {name}, which the loader verifies in its own way");
    }
    covered.sort();
    covered
        .iter()
        .map(String::as_str)
        .chain(["vbmeta"])
        .try_for_each(|it| take(release, it, out))?;
    loader_update::verify_slot(&mut Folder(out), &board(release)?, "").context(HINT)?;
    Ok(covered)
}

/// Copies recovery into `out`, which has the slot.
pub fn take_recovery(release: &Release, out: &Path) -> Result<()> {
    take(release, RECOVERY, out)?;
    let board = board(release)?;
    loader_update::verify_recovery(&mut Folder(out), &board, "").context(HINT)?;
    // Only now can it see whether recovery shares a rollback location with the slot.
    loader_update::verify_slot(&mut Folder(out), &board, "").context(HINT).map(drop)
}

fn take(release: &Release, name: &str, out: &Path) -> Result<()> {
    let ((file, size), path) = (Folder(&release.images).open(name)?, image(&release.images, name));
    let content = Content::of_disk(&file, size)?;
    if LOADED.contains(&name) || OPTIONAL.contains(&name) || name == RECOVERY {
        plain::read(name, &path)?;
    } else if content.family == Family::DiskContainer {
        // Android's build often leaves its file systems sparse.
        Want::Root.demand(&content).with_context(|| ANY.describe(&path))?;
    }
    files::write_with(&image(out, name), Access::Public, |mut copy| {
        Ok(io::copy(&mut &file, &mut copy).map(drop)?)
    })
}

/// A new device that the release is for.
fn board(release: &Release) -> Result<impl Board> {
    let fuses = Fuses::new(release.key_hash("root")?, release.state.0, [0; 8]);
    Ok(Chip::new(fuses, [0; 32].into(), Applet::new(Memory::default(), |_: &[u8]| false)))
}
