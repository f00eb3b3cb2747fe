//! A virtio queue in bounce buffers. The host sees three pages, and never an address outside them:
//! a request is copied in, and its answer is copied out once, before anything looks at it.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use linker::PAGE_SIZE;
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::Transport;
use virtio_drivers::{BufferDirection, Hal, PhysAddr};

use super::{cache, wait_for};
use crate::failure;

/// A request is a header, its data and a status.
const DESCRIPTORS: usize = 4;
const BUFFERS: u64 = 2 * PAGE_SIZE;

/// The start of the three pages, and how much of the last is in use. They are statics because the
/// methods of `virtio_drivers::Hal` have no `self`.
static START: AtomicU64 = AtomicU64::new(0);
static USED: AtomicU64 = AtomicU64::new(0);

/// Three mapped pages that nothing else uses: the driver's rings, the device's, and the buffers.
pub struct Bounce(pub(super) u64);

impl Bounce {
    pub const SIZE: u64 = 3 * PAGE_SIZE;
}

/// The wipe does not cover a host's pool, and a dirty line there could land on the guest's data.
impl Drop for Bounce {
    fn drop(&mut self) {
        cache::flush(self.0..self.0.saturating_add(Self::SIZE));
    }
}

/// Queue 0 of a device. It has the bounce buffers to itself.
pub struct Queue<'a> {
    queue: VirtQueue<Bounce, DESCRIPTORS>,
    bounce: &'a mut Bounce,
}

impl<'a> Queue<'a> {
    pub fn new(bounce: &'a mut Bounce, transport: &mut impl Transport) -> Option<Self> {
        START.store(bounce.0, Relaxed);
        Some(Self { queue: VirtQueue::new(transport, 0, false, false).ok()?, bounce })
    }

    /// Sends one request and waits for its answer, but not for ever.
    pub fn exchange<'b>(
        &mut self,
        inputs: &'b [&'b [u8]],
        outputs: &'b mut [&'b mut [u8]],
        transport: &mut impl Transport,
    ) -> Result<(), &'static str> {
        START.store(self.bounce.0, Relaxed);
        USED.store(0, Relaxed);
        // SAFETY: The device gets copies. The buffers are touched again only by the call below.
        let token =
            unsafe { self.queue.add(inputs, outputs) }.or(Err("the device's queue is stuck"))?;
        transport.notify(0);
        if !wait_for(|| self.queue.can_pop()) {
            return Err("the device does not answer");
        }
        // SAFETY: These are the buffers that `token` was given for.
        let answer = unsafe { self.queue.pop_used(token, inputs, outputs) };
        answer.map(drop).or(Err("the device answers a request that it was not sent"))
    }
}

fn pointer(address: u64) -> NonNull<u8> {
    // SAFETY: Every address here is in the bounce buffers, which are not at 0.
    unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(address as usize)) }
}

// SAFETY: One `Queue` exists at a time. It allocates one page in each direction, and gets two that
// are mapped, aligned, zeroed and apart.
unsafe impl Hal for Bounce {
    fn dma_alloc(pages: usize, direction: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        if pages != 1 {
            // `virtio-drivers` takes the address 0 for a failure.
            return (0, NonNull::dangling());
        }
        let address = START.load(Relaxed)
            + if direction == BufferDirection::DriverToDevice { 0 } else { PAGE_SIZE };
        // SAFETY: The page is in the bounce buffers.
        unsafe { pointer(address).write_bytes(0, PAGE_SIZE as usize) };
        (address, pointer(address))
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    /// Only the transports of `virtio-drivers` call this, and the firmware has its own.
    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!()
    }

    /// Copies a buffer into the last page. One that the device is to fill is copied too, so that it
    /// keeps its content if the device writes nothing.
    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        let offset = USED.fetch_add((buffer.len() as u64).next_multiple_of(16), Relaxed);
        if offset + buffer.len() as u64 > PAGE_SIZE {
            failure::fault(format_args!("a disk request exceeds a page"));
        }
        let address = START.load(Relaxed) + BUFFERS + offset;
        // SAFETY: The caller vouches for the buffer, and the copy fits the last page.
        unsafe { pointer(address).copy_from_nonoverlapping(buffer.cast(), buffer.len()) };
        address
    }

    unsafe fn unshare(address: PhysAddr, buffer: NonNull<[u8]>, direction: BufferDirection) {
        if direction != BufferDirection::DriverToDevice {
            for index in 0..buffer.len() {
                // SAFETY: The caller passes what `share` took and gave. The host may be writing.
                unsafe {
                    buffer
                        .cast::<u8>()
                        .add(index)
                        .write(pointer(address).add(index).read_volatile())
                };
            }
        }
    }
}
