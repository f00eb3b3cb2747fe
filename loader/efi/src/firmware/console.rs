//! A virtio console, as fastboot's line to the host. It stands where a board has USB.

use core::cell::RefCell;
use core::ptr::{self, NonNull};

use dtbo_apply::Blob;
use embedded_io::{Read, Write};
use loader_core::board::wire::Port;
use loader_core::{Cause, Error, Result, fault};
use uefi::boot::PAGE_SIZE;
use virtio_drivers::device::console::VirtIOConsole;
use virtio_drivers::transport::mmio::MmioTransport;
use virtio_drivers::{BufferDirection, Hal, PhysAddr};

use super::{allocate, firmware_tree};

/// The first virtio console on virtio-mmio.
pub struct Console(RefCell<VirtIOConsole<IdentityMapping, MmioTransport<'static>>>);

impl Console {
    /// Finds the console through the firmware's device tree.
    pub fn find() -> Result<Self> {
        const DEVICE_ID: usize = 2;
        const CONSOLE: u32 = 3;
        let tree = Blob::parse(firmware_tree()).map_err(Error::because(Cause::PlatformFault))?;
        for node in
            tree.root().children().filter(|it| it.property("compatible") == Some(b"virtio,mmio\0"))
        {
            let &[address, size] = node.property("reg").unwrap_or_default().as_chunks().0 else {
                continue;
            };
            let Some(header) = NonNull::new(ptr::with_exposed_provenance_mut::<u32>(
                usize::from_be_bytes(address),
            )) else {
                continue;
            };
            // SAFETY: The firmware's tree names these registers, and the firmware has mapped them.
            if unsafe { header.add(DEVICE_ID).read_volatile() } == CONSOLE {
                // SAFETY: The registers are mapped, as above, and from here on the device is ours
                // until the next reset.
                let transport =
                    unsafe { MmioTransport::new(header.cast(), usize::from_be_bytes(size)) };
                let console =
                    VirtIOConsole::new(transport.map_err(Error::because(Cause::PlatformFault))?);
                return Ok(Self(console.map_err(Error::because(Cause::PlatformFault))?.into()));
            }
        }
        Err(fault!(PlatformFault, "fastboot has no line to a host"))
    }
}

impl Port for Console {
    fn send(&self, bytes: &[u8]) -> Result {
        self.0.borrow_mut().write_all(bytes).map_err(Error::because(Cause::ConnectionLost))
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        self.0.borrow_mut().read_exact(buffer).map_err(Error::because(Cause::ConnectionLost))
    }
}

impl core::fmt::Debug for Console {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Console").finish_non_exhaustive()
    }
}

/// Gives the virtio driver its memory. A device sees the same addresses as the CPU.
struct IdentityMapping;

// SAFETY: UEFI maps memory one to one, the device is coherent, and the pages are new and zeroed.
unsafe impl Hal for IdentityMapping {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        // The address 0 tells the driver that there is no memory.
        let start = allocate(pages * PAGE_SIZE)
            .ok()
            .and_then(|it| NonNull::new(ptr::with_exposed_provenance_mut(it)));
        start.map_or((0, NonNull::dangling()), |start: NonNull<u8>| {
            // SAFETY: The pages are ours.
            unsafe { start.write_bytes(0, pages * PAGE_SIZE) };
            (start.addr().get() as PhysAddr, start)
        })
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, _: usize) -> NonNull<u8> {
        NonNull::new(ptr::with_exposed_provenance_mut(address as usize))
            .unwrap_or(NonNull::dangling())
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.as_ptr().expose_provenance() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
