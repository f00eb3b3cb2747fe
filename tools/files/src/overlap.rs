//! Whether two paths lead to the same stored bytes, so that writing one would change the other.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Result, bail};

use super::block::{self, Device};
use super::{entry, link};

/// How many partitions and loop devices, one on top of the other, are seen through.
const MAX_LAYERS: usize = 8;

/// Keeps `inputs` from being overwritten: refuses an `output` that shares bytes with one of them.
pub fn protect_inputs<'a>(inputs: impl IntoIterator<Item = &'a Path>, output: &Path) -> Result<()> {
    match inputs.into_iter().find(|input| overlap(entry::split(input).0, output)) {
        Some(input) => bail!("the output would replace {}, which is an input", input.display()),
        None => Ok(()),
    }
}

/// Refuses two outputs that would land in one place. Both may go to the same stream.
pub fn keep_apart(first: Option<&Path>, second: Option<&Path>) -> Result<()> {
    let Some((first, second)) = first.zip(second) else { return Ok(()) };
    let file_name = |path: &Path| {
        let name = fs::canonicalize(path).or_else(|_| link::follow(path));
        name.ok().filter(|it| it.is_file() || !it.exists())
    };
    let has_device = block::is_device(first) || block::is_device(second);
    let is_one_name = file_name(first).is_some_and(|it| Some(it) == file_name(second));
    if is_one_name || has_device && overlap(first, second) {
        bail!("both outputs are {}", first.display());
    }
    Ok(())
}

/// Whether both are one regular file, or one block device.
pub fn is_same(first: &Path, second: &Path) -> bool {
    Store::at(first).is_some_and(|it| Some(it) == Store::at(second))
}

/// Whether both share a byte. This sees through partitions and loop devices.
pub fn overlap(first: &Path, second: &Path) -> bool {
    extent(first).zip(extent(second)).is_some_and(|((store, range), (other_store, other))| {
        store == other_store && range.start < other.end && other.start < range.end
    })
}

/// What holds a path's bytes, whichever name it is reached by.
#[derive(PartialEq, Eq)]
enum Store {
    File { file_system: u64, inode: u64 },
    Device(u64),
}

impl Store {
    fn at(path: &Path) -> Option<Self> {
        let found = fs::metadata(path).ok()?;
        if found.file_type().is_block_device() {
            return Some(Self::Device(found.rdev()));
        }
        found.is_file().then(|| Self::File { file_system: found.dev(), inode: found.ino() })
    }
}

/// The file or device under all of `path`'s partitions and loop devices, and the range of it that
/// `path` shows.
fn extent(path: &Path) -> Option<(Store, Range<u64>)> {
    let (mut store, mut device, mut start) = (Store::at(path)?, Device::at(path), 0u64);
    let size = device.as_ref().and_then(Device::size).unwrap_or(u64::MAX);
    // Sysfs gives a backing file by its name, which may by now be that of the loop device itself.
    for _ in 0..MAX_LAYERS {
        let Some(upper) = device else { break };
        let disk = upper.disk().map(|(disk, offset)| (disk.node(), offset));
        let Some((lower, offset)) = disk.or_else(|| upper.backing_file()) else { break };
        let Some(lower_store) = Store::at(&lower) else { break };
        (store, device, start) = (lower_store, Device::at(&lower), start.saturating_add(offset));
    }
    Some((store, start..start.saturating_add(size)))
}
