//! An initramfs around one of our own programs.

use std::collections::BTreeMap;
use std::io::Cursor;

use anyhow::Result;
use cpio::{NewcBuilder, NewcReader};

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

/// The content of each entry of the archive at the start of `bytes`, by its name. `None` unless
/// that archive is whole.
pub fn files(mut bytes: &[u8]) -> Option<BTreeMap<String, &[u8]>> {
    let mut files = BTreeMap::new();
    loop {
        let mut reader = NewcReader::new(Cursor::new(bytes)).ok()?;
        let entry = reader.entry().clone();
        if entry.is_trailer() {
            return Some(files);
        }
        let rest = bytes.get(reader.offset().ok()? as usize..)?;
        let size = entry.file_size() as usize;
        files.insert(entry.name().into(), rest.get(..size)?);
        bytes = rest.get(size.next_multiple_of(4)..)?;
    }
}
