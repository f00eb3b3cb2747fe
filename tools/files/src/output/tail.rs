//! Replaces the end of a large file or a block device in place. The bytes before the end are
//! neither copied nor changed.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};

use super::{cannot_write, direct, spool_near};
use crate::{block, disk};

pub struct Tail {
    path: PathBuf,
    disk: File,
    is_device: bool,
    /// The disk's size and time of change when this was made.
    before: (u64, SystemTime),
    offset: u64,
    draft: File,
    /// A copy of the old end for [`Self::undo`], made just before the new end is written.
    saved: Option<File>,
}

impl Tail {
    /// Prepares to replace the bytes of `disk` from `offset` on, so that it ends at `end`.
    pub fn new(path: &Path, disk: File, offset: u64, end: u64) -> Result<Self> {
        let new = || {
            let is_device = block::is_device(path);
            if is_device {
                direct::check_room(&disk, end)?;
            }
            let (before, draft) = (state(&disk)?, spool_near(path)?);
            anyhow::Ok(Self {
                path: path.into(),
                disk,
                is_device,
                before,
                offset,
                draft,
                saved: None,
            })
        };
        new().with_context(|| cannot_write(path))
    }

    pub fn disk(&self) -> &File {
        &self.disk
    }

    /// The file to write the new end into. It starts empty.
    pub fn draft(&self) -> &File {
        &self.draft
    }

    /// Fails if the disk has changed. A program that takes no lock, such as resize2fs, may have
    /// written where the new end goes.
    pub(super) fn check_unchanged(&self) -> Result<()> {
        ensure!(
            state(&self.disk)? == self.before,
            "{}: another program changed it meanwhile; try again when that has finished",
            cannot_write(&self.path)
        );
        Ok(())
    }

    pub(super) fn apply(&mut self) -> Result<()> {
        let context = cannot_write(&self.path);
        let mut apply = || {
            let mut saved = spool_near(&self.path)?;
            self.disk.seek(SeekFrom::Start(self.offset.min(self.before.0)))?;
            io::copy(&mut self.disk, &mut saved)?;
            self.saved = Some(saved);
            anyhow::Ok(self.put(&self.draft, self.offset)?)
        };
        apply().context(context)
    }

    /// Takes back as much as [`Self::apply`] has done.
    pub(super) fn undo(&mut self) {
        if let Some(saved) = self.saved.take()
            && let Err(error) = self.put(&saved, self.offset.min(self.before.0))
        {
            warning!(
                WriteFailed,
                "cannot put the old end of {} back: {error}",
                self.path.display()
            );
        }
    }

    fn put(&self, mut content: &File, offset: u64) -> io::Result<()> {
        let (mut disk, size) = (&self.disk, disk::size(content)?);
        if !self.is_device {
            disk.set_len(offset + size)?;
        }
        disk.seek(SeekFrom::Start(offset))?;
        io::copy(&mut content, &mut disk)?;
        disk.sync_all()
    }
}

fn state(disk: &File) -> io::Result<(u64, SystemTime)> {
    Ok((disk::size(disk)?, disk.metadata()?.modified()?))
}
