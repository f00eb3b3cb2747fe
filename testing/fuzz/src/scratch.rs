//! A folder for the readers that take a path.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

thread_local! {
    static FOLDER: TempDir = tempfile::tempdir().unwrap();
}

/// Writes a file into the scratch folder, in place of the last one of that name.
pub fn file(name: &str, bytes: &[u8]) -> PathBuf {
    let path: PathBuf = FOLDER.with(|folder| folder.path().join(name));
    // Some file systems flush a file that is cut and written again.
    let _ = fs::remove_file(&path);
    fs::write(&path, bytes).unwrap();
    path
}
