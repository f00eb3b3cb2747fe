//! Virtio 1.0 devices on PCI, with the queues of `virtio-queue`.

pub mod block;
pub mod network;
pub mod pci;
mod transport;

use anyhow::Result;
use virtio_queue::{Reader, Writer};

/// What is particular to one kind of device.
pub trait Device: Send {
    /// Its device ID in the virtio specification.
    fn kind(&self) -> u32;

    /// The feature bits of its kind.
    fn features(&self) -> u64;

    /// Its own configuration structure, which the guest only reads.
    fn configuration(&self) -> Vec<u8>;

    fn queues(&self) -> usize;

    /// Whether it could serve a request from this queue now.
    fn is_ready(&mut self, _queue: usize) -> bool {
        true
    }

    /// Serves one request, and returns how many bytes of `answer` it has written.
    fn serve(&mut self, queue: usize, request: Reader<'_>, answer: Writer<'_>) -> Result<usize>;

    /// Makes what the guest wrote last, when the VM has ended.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Answers a load from a structure of registers. Behind its end there are zeroes.
fn read_from(structure: &[u8], offset: usize, bytes: &mut [u8]) {
    for (byte, at) in bytes.iter_mut().zip(offset..) {
        *byte = structure.get(at).copied().unwrap_or(0);
    }
}
