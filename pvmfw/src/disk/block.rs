//! The block device's requests.

use instance_disk::{BLOCK_SIZE, Disk, Error};
use virtio_drivers::transport::{DeviceStatus, Transport};

use super::Fault;
use super::transport::PciTransport;
use crate::arch::{Bounce, Queue, wait_for};

const HAS_FLUSH: u64 = 1 << 9;
const VERSION_1: u64 = 1 << 32;
/// The feature for a device that cannot reach all memory. A protected VM's devices offer it, and
/// some insist on it.
const ACCESS_PLATFORM: u64 = 1 << 33;

const READ: u64 = 0;
const WRITE: u64 = 1;
const FLUSH: u64 = 4;

pub struct Block<'a> {
    transport: PciTransport,
    queue: Queue<'a>,
    blocks: u64,
    has_cache: bool,
}

impl<'a> Block<'a> {
    pub fn start(mut transport: PciTransport, bounce: &'a mut Bounce) -> Result<Self, Fault> {
        reset(&mut transport)?;
        let mut status = DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER;
        transport.set_status(status);
        let features = transport.read_device_features() & (HAS_FLUSH | VERSION_1 | ACCESS_PLATFORM);
        transport.write_driver_features(features);
        status |= DeviceStatus::FEATURES_OK;
        transport.set_status(status);
        if features & VERSION_1 == 0 || transport.get_status() != status {
            return Err("it does not accept virtio 1.0");
        }

        let word = |offset| {
            transport.read_config_space::<u32>(offset).map(u64::from).or(Err("it has no size"))
        };
        let blocks = word(4)? << 32 | word(0)?;
        let queue = Queue::new(bounce, &mut transport).ok_or("it has no free queue")?;
        transport.set_status(status | DeviceStatus::DRIVER_OK);
        Ok(Self { transport, queue, blocks, has_cache: features & HAS_FLUSH != 0 })
    }

    /// Resets the device, so that it forgets the queue. A device that only pretends to can still
    /// reach nothing but the bounce buffers.
    pub fn stop(mut self) -> Result<(), Fault> {
        reset(&mut self.transport)
    }

    fn request(
        &mut self,
        kind: u64,
        index: u64,
        data: Option<&[u8]>,
        answer: Option<&mut [u8]>,
    ) -> Result<(), Error> {
        let header = [kind, index].map(u64::to_le_bytes);
        let inputs = [header.as_flattened(), data.unwrap_or_default()];
        // A device that writes no status has failed.
        let mut status = [u8::MAX];
        let skipped = usize::from(answer.is_none());
        let mut outputs = [answer.unwrap_or_default(), &mut status];
        let inputs = &inputs[..1 + usize::from(data.is_some())];
        self.queue
            .exchange(inputs, &mut outputs[skipped..], &mut self.transport)
            .map_err(Error::Device)?;
        match (status, kind) {
            ([0], _) => Ok(()),
            (_, READ) => Err(Error::Device("the device failed to read")),
            _ => Err(Error::Device("the device failed to write")),
        }
    }
}

fn reset(transport: &mut PciTransport) -> Result<(), Fault> {
    transport.set_status(DeviceStatus::empty());
    wait_for(|| transport.get_status().is_empty()).then_some(()).ok_or("it does not reset")
}

impl Disk for Block<'_> {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&mut self, index: u64) -> Result<instance_disk::Block, Error> {
        let mut block = [0; BLOCK_SIZE];
        self.request(READ, index, None, Some(&mut block)).map(|()| block)
    }

    fn write(&mut self, index: u64, block: &instance_disk::Block) -> Result<(), Error> {
        self.request(WRITE, index, Some(block), None)?;
        if self.has_cache { self.request(FLUSH, 0, None, None) } else { Ok(()) }
    }
}
