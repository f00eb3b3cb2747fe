//! A virtio device's PCI configuration space. It has one base address register (BAR), an interrupt
//! pin, and a capability for each of the transport's structures.

use anyhow::Result;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;

use super::transport::{COMMON, DEVICE, INTERRUPT_STATUS, NOTIFY, STRUCTURE_SIZE, Transport};
use super::{Device, read_from};
use crate::machine::Interrupt;
use crate::memory::Memory;

/// A whole page of any guest.
pub const BAR_SIZE: u32 = 0x1_0000;

const VENDOR: u32 = 0x1af4;
const FIRST_DEVICE_ID: u32 = 0x1040;
const STORAGE_CLASS: u32 = 0x0180;
const NETWORK_CLASS: u32 = 0x0200;
const HAS_CAPABILITIES: u32 = 0x10 << 16;
const MEMORY_AND_BUS_MASTER: u32 = 0b110;
const PIN_A: u32 = 1 << 8;

const COMMAND: usize = 4;
const BAR: usize = 0x10;
const FIRST_CAPABILITY: u32 = 0x40;
const VENDOR_CAPABILITY: u32 = 9;
const CAPABILITY_SIZE: u32 = 20;

pub struct Function {
    configuration: Vec<u8>,
    pub transport: Transport,
}

impl Function {
    pub fn new(
        device: Box<dyn Device>,
        memory: &'static Memory,
        bar: u32,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let identity = (FIRST_DEVICE_ID + device.kind()) << 16 | VENDOR;
        let class = if device.kind() == VIRTIO_ID_BLOCK { STORAGE_CLASS } else { NETWORK_CLASS };
        let mut words = vec![identity, HAS_CAPABILITIES | MEMORY_AND_BUS_MASTER, class << 16 | 1];
        words.extend([0, bar, 0, 0, 0, 0, 0, 0, identity, 0, FIRST_CAPABILITY, 0, PIN_A]);
        // The kinds of virtio's capabilities are 1 to 4, in this order. The last word of each is
        // used only for notifications, where 0 gives all queues one address.
        for (kind, offset) in (1..).zip([COMMON, NOTIFY, INTERRUPT_STATUS, DEVICE]) {
            let next = if offset == DEVICE { 0 } else { FIRST_CAPABILITY + kind * CAPABILITY_SIZE };
            let header = kind << 24 | CAPABILITY_SIZE << 16 | next << 8 | VENDOR_CAPABILITY;
            words.extend([header, 0, offset, STRUCTURE_SIZE, 0]);
        }
        let configuration = words.into_iter().flat_map(u32::to_le_bytes).collect();
        Ok(Self { configuration, transport: Transport::new(device, memory, interrupt)? })
    }

    pub fn bar(&self) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|index| self.configuration[BAR + index]))
    }

    pub fn read_configuration(&self, offset: usize, bytes: &mut [u8]) {
        read_from(&self.configuration, offset, bytes);
    }

    /// Only the command and the BAR's address can be written. The bits of the BAR that stay zero
    /// tell the guest its size.
    pub fn write_configuration(&mut self, offset: usize, bytes: &[u8]) {
        for (&byte, at) in bytes.iter().zip(offset..) {
            if at == COMMAND || (BAR + 2..BAR + 4).contains(&at) {
                self.configuration[at] = byte;
            }
        }
    }
}
