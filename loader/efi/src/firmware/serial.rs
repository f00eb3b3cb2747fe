//! A driver for a 16550 serial port on PCI, for which UEFI has none.

use core::cell::RefCell;
use core::time::Duration;

use loader_core::board::wire::Port;
use loader_core::{Result, demand, fault};
use uefi::boot::{self, ScopedProtocol};
use uefi::proto::pci::PciIoAddress;
use uefi::proto::pci::root_bridge::PciRootBridgeIo;

use super::{failed, open_shared};

/// The vendor and the device of QEMU's `pci-serial`.
const ID: u32 = 0x0002_1b36;
const LINE_STATUS: u32 = 5;
const HAS_DATA: u8 = 0x01;
const HAS_ROOM: u8 = 0x20;
const POLL: Duration = Duration::from_micros(20);
const PATIENCE: Duration = Duration::from_secs(60);

/// An open serial port.
#[derive(Debug)]
pub struct Serial {
    bridge: RefCell<ScopedProtocol<PciRootBridgeIo>>,
    base: u32,
}

impl Serial {
    /// Opens the serial port in this `slot` of PCI bus 0.
    pub fn open(slot: u8) -> Result<Self> {
        const COMMAND: u8 = 4;
        const FIRST_BAR: u8 = 0x10;
        const IO_SPACE: u16 = 1;
        let bridge = boot::get_handle_for_protocol::<PciRootBridgeIo>()
            .and_then(open_shared::<PciRootBridgeIo>);
        let mut bridge = bridge.map_err(failed("find PCI"))?;
        let register = |offset| PciIoAddress::new(0, slot, 0).with_register(offset);
        let pci = bridge.pci();
        demand!(
            pci.read_one(register(0)) == Ok(ID),
            PlatformFault,
            "there is no serial port in PCI slot {slot}"
        );
        let base = pci
            .write_one(register(COMMAND), IO_SPACE)
            .and_then(|()| pci.read_one::<u32>(register(FIRST_BAR)));
        Ok(Self { base: base.map_err(failed("start a serial port"))? & !3, bridge: bridge.into() })
    }

    fn read(&self, register: u32) -> Result<u8> {
        self.bridge
            .borrow_mut()
            .io()
            .read_one(self.base + register)
            .map_err(failed("read a serial port"))
    }

    fn wait(&self, flag: u8) -> Result {
        for _ in 0..PATIENCE.as_micros() / POLL.as_micros() {
            if self.read(LINE_STATUS)? & flag != 0 {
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
            self.wait(HAS_ROOM)?;
            self.bridge
                .borrow_mut()
                .io()
                .write_one(self.base, byte)
                .map_err(failed("write a serial port"))
        })
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        buffer.iter_mut().try_for_each(|byte| {
            self.wait(HAS_DATA).and_then(|()| self.read(0)).map(|it| *byte = it)
        })
    }
}
