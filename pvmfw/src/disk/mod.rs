//! virtio-blk over PCI, for the instance disk.
//!
//! `virtio-drivers` gives the bus and the queue. Its transport and its block driver are not used:
//! they wait without limit, follow a circular list for ever, and panic on a wrong offset, and here
//! the device is hostile. Every address that the device names is held against the checked PCI
//! windows.

mod block;
mod pci;
mod transport;

use core::ops::Range;

use pvmfw_core::{Cause, DiskVisitor, PciBus, Refusal};
use virtio_drivers::transport::pci::bus::{ConfigurationAccess, DeviceFunction};

use self::block::Block;
use self::pci::Function;
use crate::arch::{Configuration, Registers};
use crate::vm::{Vm, internal};

const VIRTIO: u16 = 0x1af4;
/// The PCI device IDs of virtio-blk: the transitional one, and the modern one.
const BLOCK_DEVICES: [u16; 2] = [0x1001, 0x1042];

/// What is wrong with a device.
type Fault = &'static str;
type Map<'a> = dyn Fn(Range<u64>) -> Result<Registers, Refusal> + 'a;

/// Offers each disk on the bus to `visit`. Each is then left as it was found, for the guest's own
/// driver.
pub fn visit_all(vm: &Vm, bus: &PciBus, visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
    let configuration = Configuration(vm.map_device(bus.configuration.clone())?);
    let mut bounce = None;
    for (at, ids) in functions(&configuration) {
        if ids as u16 != VIRTIO || !BLOCK_DEVICES.contains(&((ids >> 16) as u16)) {
            continue;
        }
        let bounce = match &mut bounce {
            Some(bounce) => bounce,
            None => bounce.insert(vm.bounce_buffers(bus.pool.clone())?),
        };
        let mut function = Function::new(configuration.clone(), at, &bus.windows);
        let transport = function.open(&|range| vm.map_device(range))?;
        let mut disk = Block::start(transport, bounce).map_err(|why| function.faulty(why))?;
        let is_found = visit(&mut disk)?;
        disk.stop().map_err(|why| function.faulty(why))?;
        function.close();
        if is_found {
            break;
        }
    }
    Ok(())
}

/// Each function on the bus, with the word that has its vendor's ID and its own. Linux skips those
/// that function 0 does not announce. We ask them all: a guest whose instance disk is missed would
/// start anew, with other secrets.
fn functions(configuration: &Configuration) -> impl Iterator<Item = (DeviceFunction, u32)> {
    (0..=u8::MAX).map(|number| {
        let at = DeviceFunction { bus: 0, device: number >> 3, function: number & 7 };
        (at, configuration.read_word(at, 0))
    })
}

impl Function<'_> {
    fn faulty(&self, why: Fault) -> Refusal {
        internal(Cause::DiskFailed, &format_args!("the disk in PCI slot {}: {why}", self.at.device))
    }
}
