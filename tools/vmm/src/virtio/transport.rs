//! The registers in a virtio device's BAR, and the serving of its queues.

use anyhow::{Context, Result};
use virtio_bindings::virtio_config::{
    VIRTIO_CONFIG_S_DRIVER_OK, VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_VERSION_1,
};
use virtio_queue::{Queue, QueueT};

use super::{Device, read_from};
use crate::machine::Interrupt;
use crate::memory::Memory;

/// The offsets of the four structures in the BAR.
pub const COMMON: u32 = 0;
pub const NOTIFY: u32 = STRUCTURE_SIZE;
pub const INTERRUPT_STATUS: u32 = 2 * STRUCTURE_SIZE;
pub const DEVICE: u32 = 3 * STRUCTURE_SIZE;
pub const STRUCTURE_SIZE: u32 = 0x100;

pub const QUEUE_SIZE: u16 = 128;
/// `ACCESS_PLATFORM` makes Linux use its bounce buffers, which it has shared with the host.
const FEATURES: u64 = 1 << VIRTIO_F_VERSION_1 | 1 << VIRTIO_F_ACCESS_PLATFORM;
const NO_VECTOR: u64 = 0xffff;

/// The offsets of the registers in the common structure.
mod register {
    pub const DEVICE_FEATURE_SELECT: u32 = 0;
    pub const DEVICE_FEATURES: u32 = 4;
    pub const CONFIGURATION_VECTOR: u32 = 16;
    pub const QUEUES: u32 = 18;
    pub const STATUS: u32 = 20;
    pub const QUEUE_SELECT: u32 = 22;
    pub const QUEUE_SIZE: u32 = 24;
    pub const QUEUE_VECTOR: u32 = 26;
    pub const QUEUE_ENABLE: u32 = 28;
    pub const DESCRIPTORS: u32 = 32;
    pub const AVAILABLE: u32 = 40;
    pub const USED: u32 = 48;
    pub const END: u32 = 56;
}

pub struct Transport {
    pub device: Box<dyn Device>,
    memory: &'static Memory,
    interrupt: Interrupt,
    queues: Vec<Queue>,
    registers: Registers,
}

#[derive(Default)]
struct Registers {
    status: u32,
    feature_select: u32,
    queue_select: usize,
    is_interrupting: bool,
}

impl Transport {
    pub fn new(
        device: Box<dyn Device>,
        memory: &'static Memory,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let queues = (0..device.queues()).map(|_| Queue::new(QUEUE_SIZE));
        let queues = queues.collect::<Result<_, _>>()?;
        Ok(Self { device, memory, interrupt, queues, registers: Registers::default() })
    }

    pub fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<()> {
        let queue = self.queues.get(self.registers.queue_select);
        let value = match offset {
            register::DEVICE_FEATURES => {
                let shift = self.registers.feature_select.saturating_mul(32);
                (FEATURES | self.device.features()).checked_shr(shift).unwrap_or(0)
            }
            register::CONFIGURATION_VECTOR | register::QUEUE_VECTOR => NO_VECTOR,
            register::QUEUES => self.queues.len() as u64,
            register::STATUS => self.registers.status.into(),
            register::QUEUE_SIZE => queue.map_or(0, Queue::size).into(),
            register::QUEUE_ENABLE => queue.is_some_and(Queue::ready).into(),
            INTERRUPT_STATUS => self.set_interrupt(false)?.into(),
            DEVICE.. => {
                read_from(&self.device.configuration(), (offset - DEVICE) as usize, bytes);
                return Ok(());
            }
            _ => 0,
        };
        read_from(&value.to_le_bytes(), 0, bytes);
        Ok(())
    }

    /// The features that the driver accepts are not kept: no device here depends on them.
    pub fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<()> {
        let mut word = [0; 4];
        read_from(bytes, 0, &mut word);
        let value = u32::from_le_bytes(word);
        match (offset, self.queues.get_mut(self.registers.queue_select)) {
            (register::DEVICE_FEATURE_SELECT, _) => self.registers.feature_select = value,
            (register::STATUS, _) if value == 0 => {
                self.set_interrupt(false)?;
                self.queues.iter_mut().for_each(Queue::reset);
                self.registers = Registers::default();
            }
            (register::STATUS, _) => self.registers.status = value,
            (register::QUEUE_SELECT, _) => self.registers.queue_select = value as usize,
            (register::QUEUE_SIZE, Some(queue)) => queue.set_size(value as u16),
            (register::QUEUE_ENABLE, Some(queue)) => queue.set_ready(value == 1),
            (register::DESCRIPTORS..register::END, Some(queue)) => {
                let (low, high) = if offset.is_multiple_of(8) {
                    (Some(value), None)
                } else {
                    (None, Some(value))
                };
                match offset {
                    ..register::AVAILABLE => queue.set_desc_table_address(low, high),
                    register::AVAILABLE..register::USED => queue.set_avail_ring_address(low, high),
                    _ => queue.set_used_ring_address(low, high),
                }
            }
            (NOTIFY, _) => self.serve(value as usize)?,
            _ => {}
        }
        Ok(())
    }

    /// Serves all that it can of one queue, and then interrupts the guest.
    pub fn serve(&mut self, index: usize) -> Result<()> {
        let is_running = self.registers.status & VIRTIO_CONFIG_S_DRIVER_OK != 0;
        let Some(queue) = self.queues.get_mut(index).filter(|it| is_running && it.ready()) else {
            return Ok(());
        };
        let (memory, size) = (self.memory, u64::from(queue.size()));
        memory.check_shared(queue.desc_table(), 16 * size)?;
        memory.check_shared(queue.avail_ring(), 6 + 2 * size)?;
        memory.check_shared(queue.used_ring(), 6 + 8 * size)?;

        let before = queue.next_used();
        while self.device.is_ready(index)
            && let Some(chain) = queue.pop_descriptor_chain(&memory.guest)
        {
            chain.clone().try_for_each(|it| memory.check_shared(it.addr().0, it.len().into()))?;
            let (head, request) = (chain.head_index(), chain.clone().reader(&memory.guest)?);
            let written = self.device.serve(index, request, chain.writer(&memory.guest)?)?;
            queue.add_used(&memory.guest, head, written.try_into()?)?;
        }
        if queue.next_used() != before {
            self.set_interrupt(true)?;
        }
        Ok(())
    }

    /// Raises or lowers the interrupt, and returns whether it was raised before.
    fn set_interrupt(&mut self, is_high: bool) -> Result<bool> {
        self.interrupt.set(is_high).context("KVM refuses an interrupt")?;
        Ok(std::mem::replace(&mut self.registers.is_interrupting, is_high))
    }
}
