//! A disk, in a raw image or on a block device.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX, VIRTIO_BLK_S_IOERR,
    VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use virtio_queue::{Reader, Writer};

use super::Device;
use super::transport::QUEUE_SIZE;

const SECTOR_SIZE: u64 = 512;
/// A request takes one descriptor for its header, and one for its status.
const MAX_SEGMENTS: u32 = QUEUE_SIZE as u32 - 2;
/// A full queue then takes 1 MiB of the guest's bounce buffers, which is what the tool gives it.
const MAX_SEGMENT_SIZE: u32 = (1 << 20) / QUEUE_SIZE as u32;
/// The most bytes of one system call.
const PIECE: usize = 1 << 17;

pub struct Block {
    file: File,
    sectors: u64,
}

impl Block {
    /// As in QEMU, a last sector that is not whole is filled up with zeroes.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let mut file = File::options().read(true).write(true).open(path)?;
            let is_held = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
            ensure!(!is_held, "it is given twice, or another program holds it");
            Ok(Self { sectors: file.seek(SeekFrom::End(0))?.div_ceil(SECTOR_SIZE), file })
        };
        open().with_context(|| format!("disk {}", path.display()))
    }

    /// Goes to `sector`, if the disk has `size` bytes there.
    fn seek(&mut self, sector: u64, size: usize) -> io::Result<()> {
        if sector.saturating_add((size as u64).div_ceil(SECTOR_SIZE)) > self.sectors {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        self.file.seek(SeekFrom::Start(sector * SECTOR_SIZE)).map(drop)
    }

    fn read(&mut self, sector: u64, data: &mut Writer<'_>) -> io::Result<()> {
        let size = data.available_bytes();
        self.seek(sector, size)?;
        copy(&mut (&self.file).chain(io::repeat(0)), data, size)
    }

    fn write(&mut self, sector: u64, data: &mut Reader<'_>) -> io::Result<()> {
        let size = data.available_bytes();
        self.seek(sector, size)?;
        copy(data, &mut self.file, size)
    }
}

/// Copies through a buffer of the VMM's own, so that no system call gets the guest's memory.
fn copy(from: &mut impl Read, to: &mut impl Write, size: usize) -> io::Result<()> {
    let mut buffer = vec![0; size.min(PIECE)];
    for done in (0..size).step_by(PIECE) {
        let piece = &mut buffer[..PIECE.min(size - done)];
        from.read_exact(piece)?;
        to.write_all(piece)?;
    }
    Ok(())
}

impl Device for Block {
    fn kind(&self) -> u32 {
        VIRTIO_ID_BLOCK
    }

    fn features(&self) -> u64 {
        1 << VIRTIO_BLK_F_FLUSH | 1 << VIRTIO_BLK_F_SEG_MAX | 1 << VIRTIO_BLK_F_SIZE_MAX
    }

    fn configuration(&self) -> Vec<u8> {
        [
            &self.sectors.to_le_bytes()[..],
            &MAX_SEGMENT_SIZE.to_le_bytes(),
            &MAX_SEGMENTS.to_le_bytes(),
        ]
        .concat()
    }

    fn queues(&self) -> usize {
        1
    }

    fn serve(&mut self, _: usize, mut request: Reader<'_>, mut data: Writer<'_>) -> Result<usize> {
        const MALFORMED: &str = "the guest sent its disk a request without a header or a status";
        let [kind, sector] = request.read_obj::<[u64; 2]>().context(MALFORMED)?;
        let size = data.available_bytes();
        let mut status = data.split_at(size.checked_sub(1).context(MALFORMED)?)?;
        let result = match kind as u32 {
            VIRTIO_BLK_T_IN => Some(self.read(sector, &mut data)),
            VIRTIO_BLK_T_OUT => Some(self.write(sector, &mut request)),
            VIRTIO_BLK_T_FLUSH => Some(self.file.sync_data()),
            _ => None,
        };
        status.write_obj(match result {
            Some(Ok(())) => VIRTIO_BLK_S_OK,
            Some(Err(_)) => VIRTIO_BLK_S_IOERR,
            None => VIRTIO_BLK_S_UNSUPP,
        } as u8)?;
        Ok(size)
    }

    fn finish(&mut self) -> Result<()> {
        self.file.sync_data().context("cannot write a disk")
    }
}
