//! An initramfs around one of our own programs.

use std::io::Cursor;

use anyhow::Result;
use cpio::NewcBuilder;

/// An archive of `/init`, the console that it writes to, folders to mount on, and `files`. The same
/// input gives the same bytes.
pub fn build(init: Option<&[u8]>, files: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
    let folders = ["dev", "proc", "root", "sys"].map(|name| NewcBuilder::new(name).mode(0o040_755));
    let console = NewcBuilder::new("dev/console").mode(0o020_600).rdev_major(5).rdev_minor(1);
    let entries = (folders.into_iter().chain([console]).map(|entry| (entry, &[][..])))
        .chain(init.map(|it| (NewcBuilder::new("init").mode(0o100_755), it)))
        .chain(files.iter().map(|(name, it)| (NewcBuilder::new(name).mode(0o100_644), &it[..])));
    Ok(cpio::write_cpio(entries.map(|(entry, bytes)| (entry, Cursor::new(bytes))), Vec::new())?)
}
