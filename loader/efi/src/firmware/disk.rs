//! The disk, through UEFI's Block I/O protocol. U-Boot has no Disk I/O, which would take any bytes.

use alloc::vec;
use core::ops::Range;

use loader_core::disk::{Disk, Drive};
use loader_core::{Cause, Error, Result, fault};
use uefi::boot::{self, ScopedProtocol, SearchType};
use uefi::proto::media::block::BlockIO;

use super::{failed, open_shared};

/// The most bytes in one request to the disk.
const MAX_TRANSFER: usize = 1 << 20;

/// Starts UEFI's driver for each device. UEFI does that itself only when it boots from a disk.
pub fn connect_drivers() -> Result {
    let handles =
        boot::locate_handle_buffer(SearchType::AllHandles).map_err(failed("list the devices"))?;
    // Most handles are no device.
    handles.iter().for_each(|&handle| _ = boot::connect_controller(handle, &[], None, true));
    Ok(())
}

/// The first whole disk that has a `misc` partition.
#[derive(Debug)]
pub struct BootDisk {
    blocks: ScopedProtocol<BlockIO>,
}

impl BootDisk {
    /// Finds the first whole disk that has a `misc` partition.
    pub fn find() -> Result<Self> {
        let mut last = fault!(NoBootDisk, "there is no disk");
        for handle in boot::find_handles::<BlockIO>().unwrap_or_default() {
            let Ok(blocks) = open_shared::<BlockIO>(handle) else { continue };
            let mut disk = Self { blocks };
            let media = disk.blocks.media();
            if media.is_media_present() && !media.is_logical_partition() {
                match Drive::open(&mut disk).and_then(|drive| drive.partition("misc").map(drop)) {
                    Ok(()) => return Ok(disk),
                    // A disk that cannot be read may be the boot disk, so its error is the one to
                    // keep.
                    Err(_) if last.is_io() => {}
                    Err(error) if error.is_fatal() => last = error,
                    Err(error) => last = error.with_cause(Cause::NoBootDisk),
                }
            }
        }
        Err(last)
    }

    /// Covers `size` bytes at `offset` with runs of whole blocks. `transfer` gets each run's first
    /// block, an aligned buffer of its size, the place of those bytes in that buffer, and their
    /// place among themselves.
    fn in_blocks(
        &mut self,
        offset: u64,
        size: usize,
        mut transfer: impl FnMut(
            &mut BlockIO,
            u64,
            &mut [u8],
            Range<usize>,
            Range<usize>,
        ) -> uefi::Result,
    ) -> Result {
        let media = self.blocks.media();
        let (block, alignment) = (media.block_size() as usize, media.io_align().max(1) as usize);
        let room = (size + block).min(MAX_TRANSFER).next_multiple_of(block);
        let mut memory = vec![0; room + alignment];
        let skip = memory.as_ptr().addr().wrapping_neg() % alignment;
        let mut done = 0;
        while done < size {
            let at = offset + done as u64;
            let start = (at % block as u64) as usize;
            let length = (size - done).min(room - start);
            let run = &mut memory[skip..][..(start + length).next_multiple_of(block)];
            let (within, part) = (start..start + length, done..done + length);
            transfer(&mut self.blocks, at / block as u64, run, within, part)
                .map_err(|error| Error::new(Cause::DiskIo, error.status()))?;
            done += length;
        }
        Ok(())
    }
}

impl Disk for BootDisk {
    fn size(&self) -> u64 {
        self.blocks.media().last_block().saturating_add(1).saturating_mul(self.block_size())
    }

    fn block_size(&self) -> u64 {
        self.blocks.media().block_size().into()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        self.in_blocks(offset, buffer.len(), |disk, first, run, within, part| {
            disk.read_blocks(disk.media().media_id(), first, run)?;
            buffer[part].copy_from_slice(&run[within]);
            Ok(())
        })
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.in_blocks(offset, bytes.len(), |disk, first, run, within, part| {
            let media = disk.media().media_id();
            if within.len() < run.len() {
                disk.read_blocks(media, first, run)?;
            }
            run[within].copy_from_slice(&bytes[part]);
            disk.write_blocks(media, first, run)
        })
    }

    fn flush(&mut self) -> Result {
        self.blocks
            .flush_blocks()
            .map_err(|error| Error::new(Cause::DiskIo, error.status()).of("cannot flush the disk"))
    }
}
