//! Fetching a package into a staging file.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use loader_core::demand;

use crate::http::Http;
use crate::package::{Package, PackageSource};
use crate::zip::Payload;

pub const STAGED: &str = "update.part";

/// Copies the payload into `folder`. Only verified chunks are stored, and those that an earlier try
/// left there are kept.
pub fn stage(
    package: &Package,
    http: &mut Payload<Http<'_>>,
    folder: &Path,
    log: &dyn Fn(&str),
) -> Result<File> {
    let path = folder.join(STAGED);
    let kept = File::open(&path).map_or(0, |mut old| {
        let is_ours = old.read(0..package.head.len() as u64).is_ok_and(|it| it == package.head);
        package.chunks().take_while(|it| is_ours && it.read(&mut old).is_ok()).count()
    });

    let context = || format!("staging folder {}", folder.display());
    fs::create_dir_all(folder).with_context(context)?;
    let space = rustix::fs::statvfs(folder).with_context(context)?;
    let room = space
        .f_bavail
        .saturating_mul(space.f_frsize)
        .saturating_add(fs::metadata(&path).map_or(0, |it| it.len()));
    demand!(
        package.tail.end <= room,
        NoSpace,
        "insufficient space: it has {} bytes, and {} has room for {room}",
        package.tail.end,
        folder.display()
    );

    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(kept == 0)
        .open(&path)
        .with_context(context)?;
    let store = |bytes: &[u8], offset| file.write_all_at(bytes, offset).with_context(context);
    store(&package.head, 0)?;
    if kept > 0 {
        log(&format!("resuming after chunk {kept}"));
    }
    http.source.expect_size(http.place.start.saturating_add(package.tail.end));
    for chunk in package.chunks().skip(kept) {
        store(
            &chunk.read(http).context("the download stopped; run this again to resume it")?,
            chunk.packed.start,
        )?;
    }
    store(&http.read(package.tail.clone())?, package.tail.start)?;
    Ok(file)
}
