//! The registers of virtio 1.0 on PCI, for a device with one queue and no interrupts.

use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use virtio_drivers::{Error, PhysAddr};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::arch::Registers;

const DEVICE_FEATURE_SELECT: u64 = 0;
const DEVICE_FEATURES: u64 = 4;
const DRIVER_FEATURE_SELECT: u64 = 8;
const DRIVER_FEATURES: u64 = 12;
const STATUS: u64 = 20;
const GENERATION: u64 = 21;
const QUEUE_SELECT: u64 = 22;
const QUEUE_SIZE: u64 = 24;
const QUEUE_ENABLE: u64 = 28;
const QUEUE_NOTIFY_INDEX: u64 = 30;
const QUEUE_ADDRESSES: u64 = 32;

pub struct PciTransport {
    common: Registers,
    notify: Registers,
    device: Registers,
}

impl PciTransport {
    pub const COMMON_SIZE: u64 = 56;

    pub fn new(common: Registers, notify: Registers, device: Registers) -> Self {
        Self { common, notify, device }
    }

    /// Where the register is that tells the device of a request in queue 0, in units that the
    /// notification capability gives.
    pub fn notify_index(common: &Registers) -> u16 {
        common.write16(QUEUE_SELECT, 0);
        common.read16(QUEUE_NOTIFY_INDEX)
    }

    fn queue(&self, queue: u16) -> &Registers {
        self.common.write16(QUEUE_SELECT, queue);
        &self.common
    }
}

fn halves(number: u64) -> impl Iterator<Item = (u32, u32)> {
    [(0, number as u32), (1, (number >> 32) as u32)].into_iter()
}

impl Transport for PciTransport {
    fn device_type(&self) -> DeviceType {
        DeviceType::Block
    }

    fn read_device_features(&mut self) -> u64 {
        [1, 0].into_iter().fold(0, |features, half| {
            self.common.write32(DEVICE_FEATURE_SELECT, half);
            features << 32 | u64::from(self.common.read32(DEVICE_FEATURES))
        })
    }

    fn write_driver_features(&mut self, features: u64) {
        for (half, bits) in halves(features) {
            self.common.write32(DRIVER_FEATURE_SELECT, half);
            self.common.write32(DRIVER_FEATURES, bits);
        }
    }

    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_retain(self.common.read8(STATUS).into())
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.common.write8(STATUS, status.bits() as u8);
    }

    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.queue(queue).read16(QUEUE_SIZE).into()
    }

    fn queue_used(&mut self, queue: u16) -> bool {
        self.queue(queue).read16(QUEUE_ENABLE) != 0
    }

    fn queue_set(
        &mut self,
        queue: u16,
        size: u32,
        descriptors: PhysAddr,
        driver: PhysAddr,
        device: PhysAddr,
    ) {
        self.queue(queue).write16(QUEUE_SIZE, size as u16);
        let words = [descriptors, driver, device].into_iter().flat_map(halves);
        for (offset, (_, word)) in (QUEUE_ADDRESSES..).step_by(4).zip(words) {
            self.common.write32(offset, word);
        }
        self.common.write16(QUEUE_ENABLE, 1);
    }

    fn notify(&mut self, queue: u16) {
        self.notify.write16(0, queue);
    }

    fn read_config_generation(&self) -> u32 {
        self.common.read8(GENERATION).into()
    }

    /// Reads one word.
    fn read_config_space<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T, Error> {
        T::read_from_bytes(&self.device.read32(offset as u64).to_ne_bytes())
            .or(Err(Error::Unsupported))
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        _: usize,
        _: T,
    ) -> Result<(), Error> {
        Err(Error::Unsupported)
    }

    fn requires_legacy_layout(&self) -> bool {
        false
    }

    /// Only the legacy interface has this register.
    fn set_guest_page_size(&mut self, _: u32) {}

    /// On PCI, only a reset ends a queue.
    fn queue_unset(&mut self, _: u16) {}

    /// The queue is polled, and the reset at the end clears any interrupt.
    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::empty()
    }
}
