//! Writes a secret so that a failure leaves no part of it, and no empty file that a program could
//! take for it.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{self, Path};

use rustix::fs::{OFlags, fcntl_getfl};
use tempfile::NamedTempFile;

use crate::Result;

/// Writes the file whole or not at all, and for its owner alone. If `path` is a link, it stays.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> Result<()> {
        let target = if path.is_symlink() { fs::canonicalize(path) } else { path::absolute(path) }?;
        let folder = target.parent().filter(|_| target.is_file() || !target.exists());
        let folder = folder.ok_or("it is not a regular file")?;
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&target)?;
        Ok(File::open(folder)?.sync_all()?)
    };
    Ok(write().map_err(|why| format!("cannot write {path:?}: {why}"))?)
}

/// The empty file that a shell has made of `> FILE`, before the command ran.
pub struct Redirection(File);

impl Redirection {
    /// The standard output, if it is such a file. One that is appended to, or that also takes the
    /// messages, is a log and not the secret's own.
    pub fn find() -> Option<Self> {
        let copy = |stream: &dyn AsFd| stream.as_fd().try_clone_to_owned().map(File::from).ok();
        let (file, messages) = (copy(&io::stdout())?, copy(&io::stderr())?);
        let found = file.metadata().ok()?;
        let is_log = fcntl_getfl(&file).ok()?.contains(OFlags::APPEND)
            || messages.metadata().is_ok_and(|it| is_same(&it, &found));
        (found.is_file() && found.len() == 0 && !is_log).then_some(Self(file))
    }

    /// Runs `work`, which prints the secret. Only the file's owner can read it then, and after a
    /// failure it is gone.
    pub fn guard(self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let result = self.0.set_permissions(Permissions::from_mode(0o600));
        let result =
            result.map_err(|why| format!("cannot keep others from the output: {why}").into());
        result.and_then(|()| work()).inspect_err(|_| drop(self.remove()))
    }

    pub fn remove(&self) -> io::Result<()> {
        let path = fs::read_link("/proc/self/fd/1")?;
        if is_same(&fs::metadata(&path)?, &self.0.metadata()?) {
            fs::remove_file(path)?;
        }
        Ok(())
    }
}

pub fn is_same(first: &fs::Metadata, second: &fs::Metadata) -> bool {
    (first.dev(), first.ino()) == (second.dev(), second.ino())
}
