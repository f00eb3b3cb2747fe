//! Where an output's path leads, through symbolic links.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{self, Path, PathBuf};

/// The most links in a row, as in Linux.
const MAX_LINKS: usize = 40;

/// The name at the end of the links, which need not exist yet. The search stops at a descriptor
/// such as /dev/stdout, since we must not replace the file that it has open.
pub fn follow(path: &Path) -> io::Result<PathBuf> {
    let mut path = path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let parts = path.parent().zip(path.file_name()).filter(|_| !is_folder);
        let (folder, name) = parts.ok_or(ErrorKind::IsADirectory)?;
        let folder = fs::canonicalize(folder).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other("its folder does not exist"),
            _ => error,
        })?;
        path = folder.join(name);
        if is_descriptor(&path) || !path.is_symlink() {
            return Ok(path);
        }
        path = folder.join(fs::read_link(&path)?);
    }
    Err(rustix::io::Errno::LOOP.into())
}

/// Whether a path that [`follow`] gave stands for a file that some process has open, as
/// /dev/stdout does.
pub fn is_descriptor(path: &Path) -> bool {
    path.parent().is_some_and(|folder| folder.starts_with("/proc") && folder.ends_with("fd"))
}
