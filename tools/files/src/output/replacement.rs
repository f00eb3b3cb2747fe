//! A regular file that is written under a temporary name, and then takes the place of the old one.

use std::fs::{self, File, Metadata, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use processes::interrupt::Cleanup;
use tempfile::TempPath;

use super::{Access, EXISTS, cannot_write, permissions};
use crate::irreplaceable;

pub struct Replacement {
    /// The path as the user gave it.
    pub(super) path: PathBuf,
    /// The name to replace. If `path` is a link, this is what it points at, and the link stays.
    target: PathBuf,
    old: Option<Box<Metadata>>,
    access: Access,
    draft: File,
    /// The draft's name, until it is renamed.
    unfinished: Option<TempPath>,
    has_name: bool,
    aside: Option<Aside>,
    _cleanup: Cleanup,
}

/// The old file, after it was moved out of the way.
struct Aside {
    name: PathBuf,
    /// What the old file holds, in words, if that cannot be made again and so must be kept.
    irreplaceable: Option<&'static str>,
}

impl Replacement {
    pub(super) fn new(
        path: &Path,
        target: PathBuf,
        old: Option<Metadata>,
        access: Access,
    ) -> Result<Self> {
        ensure!(access != Access::NewSecret || old.is_none(), EXISTS);
        let widest = if access.is_secret() { 0o600 } else { 0o666 };
        let mode = Permissions::from_mode(widest & old.as_ref().map_or(widest, Metadata::mode));
        let folder = target.parent().unwrap_or(&target);
        let (draft, name) =
            tempfile::Builder::new().permissions(mode).tempfile_in(folder)?.into_parts();
        let copy = name.to_path_buf();
        Ok(Self {
            path: path.into(),
            target,
            old: old.map(Box::new),
            access,
            draft,
            unfinished: Some(name),
            has_name: false,
            aside: None,
            _cleanup: Cleanup::new(|| drop(fs::remove_file(copy))),
        })
    }

    /// The file to write the content into. It starts empty.
    pub fn draft(&self) -> &File {
        &self.draft
    }

    /// Gives the draft its final mode, and waits until it would survive a power cut.
    pub(super) fn finish(&self) -> Result<()> {
        let finish = || {
            if let Some(old) = &self.old {
                permissions::inherit(&self.draft, &self.target, old, self.access)?;
            }
            anyhow::Ok(self.draft.sync_all()?)
        };
        finish().with_context(|| cannot_write(&self.path))
    }

    pub(super) fn folder(&self) -> &Path {
        self.target.parent().unwrap_or(&self.target)
    }

    /// Gives the draft its name. Unless [`Self::undo`] may follow, or the old file is to be kept,
    /// this is a single rename.
    pub(super) fn apply(&mut self, may_be_undone: bool) -> Result<()> {
        let context = cannot_write(&self.path);
        let mut apply = || {
            let unfinished = self.unfinished.take().context("it was written already")?;
            let renamed = if self.access == Access::NewSecret {
                unfinished.persist_noclobber(&self.target)
            } else {
                let new = irreplaceable::head(&self.draft)?;
                let irreplaceable = match self.access {
                    Access::Edited => None,
                    Access::FromFuses if irreplaceable::has_same_root(&self.target, &new) => None,
                    _ => irreplaceable::loss(&self.target, &new),
                };
                if irreplaceable.is_some() || may_be_undone && self.target.is_file() {
                    self.aside = Some(Aside { name: move_aside(&self.target)?, irreplaceable });
                }
                unfinished.persist(&self.target)
            };
            match renamed {
                Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => bail!(EXISTS),
                renamed => renamed.map_err(|failure| failure.error)?,
            }
            self.has_name = true;
            Ok(())
        };
        apply().context(context)
    }

    /// Takes back as much as [`Self::apply`] has done.
    pub(super) fn undo(&mut self) {
        let path = self.path.display();
        if let Some(Aside { name, .. }) = self.aside.take() {
            if let Err(error) = fs::rename(&name, &self.target) {
                warning!(
                    WriteFailed,
                    "cannot put the old {path} back ({error}); it is now {}",
                    name.display()
                );
            }
        } else if self.has_name
            && let Err(error) = fs::remove_file(&self.target)
        {
            warning!(WriteFailed, "cannot remove the new {path}: {error}");
        }
    }

    /// Removes the old file now that all outputs are in place, or returns the name it is kept under.
    pub(super) fn settle(&mut self) -> Option<PathBuf> {
        let Aside { name, irreplaceable } = self.aside.take()?;
        let Some(what) = irreplaceable else {
            let _ = fs::remove_file(name);
            return None;
        };
        warning!(
            FileKept,
            "{} held {what}, which is kept as {}",
            self.path.display(),
            name.display()
        );
        Some(name)
    }
}

/// Renames a file to the first of `NAME.old-1`, `NAME.old-2` and so on that is free.
fn move_aside(file: &Path) -> Result<PathBuf> {
    let mut number = 0u64;
    let name = loop {
        number += 1;
        let name = file.with_added_extension(format!("old-{number}"));
        // The empty file reserves the name, so the rename can replace nothing else.
        match File::create_new(&name) {
            Ok(_) => break name,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error).context("cannot move the old file aside"),
        }
    };
    fs::rename(file, &name).inspect_err(|_| drop(fs::remove_file(&name)))?;
    Ok(name)
}
