//! A driver for a 16550 serial port on PCI. UEFI has none, and U-Boot has no protocol for PCI, so it
//! finds the bus through the firmware's device tree.

use core::ptr;
use core::time::Duration;

use dtbo_apply::Blob;
use loader_core::board::wire::Port;
use loader_core::{Result, demand, fault};
use uefi::boot;

use super::firmware_tree;

/// The vendor and the device of QEMU's `pci-serial`.
const ID: u32 = 0x0002_1b36;
const LINE_STATUS: usize = 5;
const HAS_DATA: u8 = 0x01;
const HAS_ROOM: u8 = 0x20;
const POLL: Duration = Duration::from_micros(20);
const PATIENCE: Duration = Duration::from_secs(60);

/// An open serial port.
#[derive(Debug)]
pub struct Serial {
    registers: *mut u8,
}

/// Where the CPU finds the configuration space of PCI bus 0, and the I/O port 0.
fn find_bus() -> Option<(usize, usize)> {
    /// The first cell of the entry in `ranges` that maps I/O ports.
    const IO_PORTS: [u8; 4] = [1, 0, 0, 0];
    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(usize::from_be_bytes);
    let mut nodes = Blob::parse(firmware_tree()).ok()?.root().children();
    let bus = nodes.find(|it| it.property("compatible") == Some(b"pci-host-ecam-generic\0"))?;
    let (ranges, _) = bus.property("ranges")?.as_chunks::<28>();
    let ports = ranges.iter().find(|it| it.starts_with(&IO_PORTS))?;
    let first_port = number(&ports[12..])?.checked_sub(number(&ports[4..])?)?;
    Some((number(bus.property("reg")?)?, first_port))
}

impl Serial {
    /// Opens the serial port in this `slot` of PCI bus 0. The firmware has given it its ports.
    pub fn open(slot: u8) -> Result<Self> {
        const COMMAND: usize = 1;
        const FIRST_BAR: usize = 4;
        const IO_SPACE: u32 = 1;
        let no_bus = fault!(PlatformFault, "the firmware's device tree has no PCI bus");
        let (bus, ports) = find_bus().ok_or(no_bus)?;
        let words = ptr::with_exposed_provenance_mut::<u32>(bus + (usize::from(slot) << 15));
        // SAFETY: The firmware's tree names these registers, and the firmware has mapped them.
        let [id, bar] = [0, FIRST_BAR].map(|at| unsafe { words.add(at).read_volatile() });
        demand!(id == ID, PlatformFault, "there is no serial port in PCI slot {slot}");
        // SAFETY: As above, and no driver of the firmware's uses this device.
        unsafe { words.add(COMMAND).write_volatile(IO_SPACE) };
        Ok(Self { registers: ptr::with_exposed_provenance_mut(ports + (bar & !3) as usize) })
    }

    fn read(&self, register: usize) -> u8 {
        // SAFETY: The port has eight registers, which the firmware has mapped.
        unsafe { self.registers.add(register).read_volatile() }
    }

    fn wait(&self, flag: u8) -> Result {
        for _ in 0..PATIENCE.as_micros() / POLL.as_micros() {
            if self.read(LINE_STATUS) & flag != 0 {
                return Ok(());
            }
            boot::stall(POLL);
        }
        Err(fault!(PlatformFault, "a serial port is silent"))
    }
}

impl Port for Serial {
    fn send(&self, bytes: &[u8]) -> Result {
        bytes.iter().try_for_each(|&byte| {
            // SAFETY: This is the port's first register.
            self.wait(HAS_ROOM).map(|()| unsafe { self.registers.write_volatile(byte) })
        })
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        buffer.iter_mut().try_for_each(|byte| self.wait(HAS_DATA).map(|()| *byte = self.read(0)))
    }
}
