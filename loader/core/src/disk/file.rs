//! A [`Disk`] in a file, for a host and for the device's Linux.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use super::Disk;
use crate::{Cause, Error, Result};

/// A disk image, or a block device.
#[derive(Debug)]
pub struct FileDisk {
    file: File,
    size: u64,
    block_size: u64,
}

impl FileDisk {
    /// A disk in `file`, whose blocks have `block_size` bytes.
    pub fn new(mut file: File, block_size: u64) -> io::Result<Self> {
        Ok(Self { size: file.seek(SeekFrom::End(0))?, file, block_size })
    }
}

impl Disk for FileDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn block_size(&self) -> u64 {
        self.block_size
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        self.file.read_exact_at(buffer, offset).map_err(Error::because(Cause::DiskIo))
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.file.write_all_at(bytes, offset).map_err(Error::because(Cause::DiskIo))
    }

    fn flush(&mut self) -> Result {
        self.file
            .sync_data()
            .map_err(|error| Error::new(Cause::DiskIo, error).of("cannot flush the disk"))
    }

    #[cfg(target_os = "linux")]
    fn forget(&mut self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }
}
