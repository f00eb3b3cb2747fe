//! Folders that are removed if the command does not finish.

use std::env;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use processes::interrupt::Cleanup;

use super::cannot_write;

/// A private temporary folder, which is removed when this is dropped, or when a signal ends the
/// tool.
pub struct Scratch {
    pub path: PathBuf,
    _cleanup: Cleanup,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        // A socket's path has about 100 bytes at most, so a long TMPDIR cannot be used.
        let parent = Some(env::temp_dir())
            .filter(|parent| parent.is_absolute() && parent.as_os_str().len() < 80);
        let folder = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent.unwrap_or("/tmp".into()))
            .context("cannot make a temporary folder")?;
        Ok(Self { path: folder.path().into(), _cleanup: Cleanup::new(|| drop(folder)) })
    }
}

/// Makes a folder that gets its name only once `fill` has succeeded. It replaces an existing folder
/// only if that is empty.
pub fn write_folder<T>(path: &Path, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let context = || cannot_write(path);
    let is_free = fs::read_dir(path).map_or(!path.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{}: it exists already, and is not an empty folder", context());
    let target =
        fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(context)?;
    let parent = target.parent().filter(|folder| folder.is_dir());
    let parent = parent.context("its folder does not exist").with_context(context)?;
    let folder = tempfile::tempdir_in(parent).with_context(context)?;
    let unfinished = folder.path().to_owned();
    let _cleanup = Cleanup::new(|| drop(folder));
    let result = fill(&unfinished)?;
    let place = || {
        flush_all(&unfinished)?;
        fs::rename(&unfinished, &target)?;
        File::open(parent)?.sync_all()
    };
    place().with_context(context).map(|()| result)
}

/// Waits until `path`, and all that it holds, would survive a power cut.
fn flush_all(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| flush_all(&entry?.path()))?;
    }
    File::open(path)?.sync_all()
}
