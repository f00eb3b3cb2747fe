//! Opening and checking the file system image that a user gives as a root disk.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use files::content::{Content, Family, file_system};
use files::in_use::{self, Purpose};
use files::{Want, disk};

use super::{Geometry, HASH_BLOCK, LIMIT};

/// Opens a root disk. Returns the file, the number of its bytes that are data, and the geometry of
/// the verified disk to make of them. No VM can take the file for writing while it stays open.
pub fn open(path: &Path) -> Result<(File, u64, Geometry)> {
    open_for(Purpose::Read, path)
}

pub(super) fn open_for(purpose: Purpose, path: &Path) -> Result<(File, u64, Geometry)> {
    let file = in_use::claim(path, purpose)?;
    let whole = disk::size(&file)?;
    ensure!(whole > 0, "it is empty");
    let mut head = vec![0; whole.min(file_system::HEAD) as usize];
    file.read_exact_at(&mut head, 0)?;
    check_format(&Content::of_disk(&file, whole)?)?;
    file_system::check_state(&head)?;

    let size = data_size(&file, whole, &head)?;
    ensure!(size <= LIMIT, "it is larger than the limit of {} GiB", LIMIT >> 30);
    let data_size = size.next_multiple_of(HASH_BLOCK);
    if data_size != size {
        note!("the root disk is padded with zeroes to {data_size} bytes");
    }
    let block_size = file_system::block_size(&head).unwrap_or(HASH_BLOCK);
    Ok((file, size, Geometry { data_size, block_size }))
}

/// Refuses what users mistake for a raw file system image.
fn check_format(content: &Content) -> Result<()> {
    match (content.family, Want::Root.mismatch(content)) {
        (Family::Partitioned, _) => {
            refuse!(
                WrongInput,
                "it has partitions, and `initramfs` mounts only a whole disk; give the root's \
                 partition alone"
            )?;
        }
        // A guest may read its verified disk as plain bytes.
        (Family::Text, Some(why)) => {
            warning!(UnusualInput, "the root disk cannot be mounted: {why}")
        }
        (_, Some(why)) => bail!(why),
        (_, None) => {}
    }
    Ok(())
}

/// How many of the file's `whole` bytes are data: all of them, but for an earlier hash tree.
///
/// A tree's superblock proves little. It stays where it was when the file system is grown over it,
/// or when a new one is made on the whole disk.
fn data_size(file: &File, whole: u64, head: &[u8]) -> Result<u64> {
    let content = file_system::identify(head);
    if let Some((name, size)) = content {
        ensure!(
            size <= whole,
            "it is cut short: it has {whole} bytes, and its {name} is made for {size}; copy or \
             build it again"
        );
    }
    let Some(old) = Geometry::of(file, whole)? else { return Ok(whole) };
    let is_tree = match content {
        Some((_, size)) => size <= old.data_size,
        None => old.has_whole_tree(file)?,
    };
    if is_tree {
        note!("the root disk had a hash tree already, and gets a new one");
        Ok(old.data_size)
    } else {
        note!(
            "the root disk's data has grown over its old hash tree, so the new one goes behind it"
        );
        Ok(whole)
    }
}
