//! The disk, through UEFI's drivers.

use loader_core::disk::{Disk, Drive};
use loader_core::{Cause, Error, Result, fault};
use uefi::boot::{self, ScopedProtocol, SearchType};
use uefi::proto::media::block::BlockIO;
use uefi::proto::media::disk::DiskIo;

use super::{failed, open_shared};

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
    bytes: ScopedProtocol<DiskIo>,
}

impl BootDisk {
    /// Finds the first whole disk that has a `misc` partition.
    pub fn find() -> Result<Self> {
        let mut last = fault!(NoBootDisk, "there is no disk");
        for handle in boot::find_handles::<DiskIo>().unwrap_or_default() {
            let (Ok(blocks), Ok(bytes)) = (open_shared::<BlockIO>(handle), open_shared(handle))
            else {
                continue;
            };
            let mut disk = Self { blocks, bytes };
            if !disk.blocks.media().is_logical_partition() {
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
}

impl Disk for BootDisk {
    fn size(&self) -> u64 {
        self.blocks.media().last_block().saturating_add(1).saturating_mul(self.block_size())
    }

    fn block_size(&self) -> u64 {
        self.blocks.media().block_size().into()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        self.bytes
            .read_disk(self.blocks.media().media_id(), offset, buffer)
            .map_err(|error| Error::new(Cause::DiskIo, error.status()))
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.bytes
            .write_disk(self.blocks.media().media_id(), offset, bytes)
            .map_err(|error| Error::new(Cause::DiskIo, error.status()))
    }

    fn flush(&mut self) -> Result {
        self.blocks
            .flush_blocks()
            .map_err(|error| Error::new(Cause::DiskIo, error.status()).of("cannot flush the disk"))
    }
}
