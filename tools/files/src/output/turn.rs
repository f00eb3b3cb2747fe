//! Makes commands that write into one folder take turns, so that none replaces a file that it has
//! not seen. A file that is replaced cannot hold a lock, so its folder does.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use anyhow::{Context, Result};

use super::cannot_write;
use crate::link;

/// A folder's device and inode.
type Id = (u64, u64);

/// The folders that this process has locked. A second lock of its own would wait for ever.
static HELD: Mutex<Vec<(Id, Weak<File>)>> = Mutex::new(Vec::new());

/// Locks on some folders, until this is dropped.
pub struct Turn(Vec<Arc<File>>);

impl Turn {
    /// Waits for the folders of all of a command's outputs, wherever links lead. It is for a command
    /// whose new content depends on the old, and must come before that is read.
    pub fn for_outputs(paths: &[&Path]) -> Result<Self> {
        let take = || {
            let targets =
                paths.iter().map(|it| link::follow(it)).collect::<io::Result<Vec<_>>>()?;
            let is_file =
                |it: &&PathBuf| !link::is_descriptor(it) && (it.is_file() || !it.exists());
            Self::take(targets.iter().filter(is_file).filter_map(|it| it.parent()))
        };
        take().with_context(|| {
            paths.iter().map(|it| cannot_write(it)).collect::<Vec<_>>().join(", or ")
        })
    }

    pub(super) fn take<'a>(folders: impl IntoIterator<Item = &'a Path>) -> io::Result<Self> {
        let open = |path: &'a Path| {
            let named = |why: io::Error| io::Error::new(why.kind(), format!("{path:?}: {why}"));
            let folder = File::open(path).map_err(named)?;
            folder.metadata().map(|it| ((it.dev(), it.ino()), folder, path))
        };
        let mut folders = folders.into_iter().map(open).collect::<io::Result<Vec<_>>>()?;
        // In one order, so that two commands never wait for each other.
        folders.sort_by_key(|it| it.0);
        folders.dedup_by_key(|it| it.0);
        folders
            .into_iter()
            .map(|(id, it, path)| lock(id, it, path))
            .collect::<io::Result<_>>()
            .map(Self)
    }

    /// Waits until the names in the folders would survive a power cut.
    pub(super) fn flush(&self) -> io::Result<()> {
        self.0.iter().try_for_each(|folder| folder.sync_all())
    }
}

fn lock(id: Id, folder: File, path: &Path) -> io::Result<Arc<File>> {
    let held = || HELD.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(ours) = held().iter().filter(|it| it.0 == id).find_map(|it| it.1.upgrade()) {
        return Ok(ours);
    }
    if folder.try_lock().is_err() {
        note!("waiting for another program, which has locked the folder {}", path.display());
        folder.lock()?;
    }
    let (folder, mut held) = (Arc::new(folder), held());
    held.retain(|it| it.1.strong_count() > 0);
    held.push((id, Arc::downgrade(&folder)));
    Ok(folder)
}
