//! Opens disk images and block devices without changing them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use instance_disk::{BLOCK_SIZE, Block, Disk, Error};

/// A disk whose writes stay in memory. The file is never changed.
pub struct Snapshot {
    file: File,
    size: u64,
    written: BTreeMap<u64, Block>,
}

impl Snapshot {
    pub fn open(path: &Path) -> Result<Self> {
        let (file, size) = open(path).with_context(|| format!("disk {}", path.display()))?;
        Ok(Self { file, size, written: BTreeMap::new() })
    }
}

/// Opens a file or a block device for reading, and returns its size too.
pub fn open(path: &Path) -> Result<(File, u64)> {
    check_kind(path)?;
    let file = File::open(path)?;
    let size = size(&file)?;
    Ok((file, size))
}

/// Refuses what cannot be a disk. This comes before opening, since opening a pipe can block.
pub(super) fn check_kind(path: &Path) -> Result<()> {
    let kind = path.metadata()?.file_type();
    ensure!(kind.is_file() || kind.is_block_device(), "it is not a file or a block device");
    Ok(())
}

/// The size of a file or a block device. The metadata of a device does not have it.
pub fn size(mut disk: &File) -> io::Result<u64> {
    let size = disk.seek(SeekFrom::End(0))?;
    disk.rewind().map(|()| size)
}

impl Disk for Snapshot {
    /// As a VMM does, this pads the last block.
    fn blocks(&self) -> u64 {
        self.size.div_ceil(BLOCK_SIZE as u64)
    }

    fn read(&mut self, index: u64) -> Result<Block, Error> {
        let (mut block, offset) = ([0; BLOCK_SIZE], index.saturating_mul(BLOCK_SIZE as u64));
        let size = self.size.saturating_sub(offset).min(BLOCK_SIZE as u64) as usize;
        match self.file.read_exact_at(&mut block[..size], offset) {
            Ok(()) if size > 0 => Ok(self.written.get(&index).copied().unwrap_or(block)),
            _ => Err(Error::Device("the file cannot be read")),
        }
    }

    fn write(&mut self, index: u64, block: &Block) -> Result<(), Error> {
        self.written.insert(index, *block);
        Ok(())
    }
}
