//! A file system image, as users have them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::{Geometry, HASH_BLOCK, LIMIT};
use crate::files::compressed::Format;
use crate::files::{disk, has_at, word_at};

const EXT4: usize = 1024;

/// The file, how much of it is data, and the disk to make of that.
pub fn open(path: &Path) -> Result<(File, u64, Geometry)> {
    let (file, mut size) = disk::open(path)?;
    ensure!(size > 0, "it is empty");
    if let Some(old) = Geometry::of(&file, size)? {
        note!("the root disk had a hash tree already, and gets a new one");
        size = old.data_size;
    }
    ensure!(size <= LIMIT, "it is larger than the limit of {} GiB", LIMIT >> 30);
    let mut head = vec![0; size.min(HASH_BLOCK) as usize];
    file.read_exact_at(&mut head, 0)?;
    match Format::of(&head) {
        Some(format) => bail!("it is compressed with {}; unpack it first", format.name),
        _ if head.starts_with(b"QFI\xfb") => bail!("it is qcow2; use `qemu-img convert -O raw`"),
        _ if head.starts_with(b"\x3a\xff\x26\xed") => bail!("it is sparse; use `simg2img`"),
        _ if has_at(&head, 257, b"ustar") || head.starts_with(b"070701") => {
            bail!("it is an archive; make a file system of its files with `mke2fs -d`")
        }
        _ if has_at(&head, 512, b"EFI PART") => {
            warning!("the root disk has partitions, and `initramfs` mounts only a whole disk");
        }
        _ => {}
    }
    let data_size = size.next_multiple_of(HASH_BLOCK);
    if data_size != size {
        note!("the root disk is padded with zeroes to {data_size} bytes");
    }
    Ok((file, size, Geometry { data_size, block_size: block_size(&head)? }))
}

fn block_size(head: &[u8]) -> Result<u64> {
    const NEEDS_RECOVERY: usize = 4;
    if !has_at(head, EXT4 + 56, b"\x53\xef") {
        return Ok(HASH_BLOCK);
    }
    ensure!(
        word_at(head, EXT4 + 96).unwrap_or(0) & NEEDS_RECOVERY == 0,
        "it is mounted, or was not unmounted, so it could not be mounted read-only; run `e2fsck`"
    );
    Ok(word_at(head, EXT4 + 24).map_or(HASH_BLOCK, |shift| 1024 << shift.min(2)))
}
