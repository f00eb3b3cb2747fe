//! Takes each load and store outside the RAM to its device. The addresses are crosvm's.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use kvm_ioctls::VmFd;
use vm_superio::Rtc;
use vm_superio::rtc_pl031::NoEvents;

use crate::machine::Interrupt;
use crate::memory::Memory;
use crate::uart::Uart;
use crate::virtio::Device;
use crate::virtio::pci::{BAR_SIZE, Function};

const CONSOLE: Range<u64> = 0x3f8..0x400;
/// The firmware repeats the reason of a refusal here. It is on the console too, so this is dropped.
const SECOND_UART: Range<u64> = 0x2f8..0x300;
const CLOCK: Range<u64> = 0x2000..0x3000;
const PCI_CONFIGURATION: Range<u64> = 0x1_0000..0x101_0000;
const PCI_WINDOW: Range<u64> = 0x200_0000..0x400_0000;

const CONSOLE_SPI: u32 = 0;
const SECOND_UART_SPI: u32 = 2;
/// The first PCI device is in slot 1 and has this interrupt. Each further one has the next of both.
const FIRST_PCI_SPI: u32 = 4;
const MAX_PCI_DEVICES: usize = 31;

pub struct Bus {
    pub console: Uart,
    second_uart: Uart,
    clock: Mutex<Rtc<NoEvents>>,
    pub functions: Vec<Mutex<Function>>,
}

impl Bus {
    pub fn new(
        vm: &Arc<VmFd>,
        memory: &'static Memory,
        console: impl Write + Send + 'static,
        devices: Vec<Box<dyn Device>>,
    ) -> Result<Self> {
        ensure!(devices.len() <= MAX_PCI_DEVICES, "the bus takes {MAX_PCI_DEVICES} devices");
        let interrupt = |spi| Interrupt { vm: vm.clone(), spi };
        let functions = (0..).zip(devices).map(|(index, device)| {
            let bar = PCI_WINDOW.start as u32 + index * BAR_SIZE;
            Function::new(device, memory, bar, interrupt(FIRST_PCI_SPI + index)).map(Mutex::new)
        });
        Ok(Self {
            console: Uart::new(interrupt(CONSOLE_SPI), console),
            second_uart: Uart::new(interrupt(SECOND_UART_SPI), io::sink()),
            clock: Mutex::default(),
            functions: functions.collect::<Result<_>>()?,
        })
    }

    /// Where there is no device, a load gives all ones, as on a PCI bus.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        bytes.fill(0xff);
        if let Some((uart, register)) = self.uart_at(address) {
            bytes.fill(uart.read(register));
        } else if let (true, Ok(word)) = (CLOCK.contains(&address), bytes.try_into()) {
            lock(&self.clock).read((address - CLOCK.start) as u16, word);
        } else if let Some((function, offset)) = self.configuration_at(address) {
            function.read_configuration(offset, bytes);
        } else if let Some((mut function, offset)) = self.bar_at(address) {
            function.transport.read(offset, bytes)?;
        }
        Ok(())
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        if let (Some((uart, register)), &[value, ..]) = (self.uart_at(address), bytes) {
            uart.write(register, value)?;
        } else if let (true, Ok(word)) = (CLOCK.contains(&address), bytes.try_into()) {
            lock(&self.clock).write((address - CLOCK.start) as u16, word);
        } else if let Some((mut function, offset)) = self.configuration_at(address) {
            function.write_configuration(offset, bytes);
        } else if let Some((mut function, offset)) = self.bar_at(address) {
            function.transport.write(offset, bytes)?;
        }
        Ok(())
    }

    fn uart_at(&self, address: u64) -> Option<(&Uart, u8)> {
        let uarts = [(CONSOLE, &self.console), (SECOND_UART, &self.second_uart)];
        let (range, uart) = uarts.into_iter().find(|(range, _)| range.contains(&address))?;
        Some((uart, (address - range.start) as u8))
    }

    /// Each PCI slot has 8 functions of 256 bytes. Only the first function exists.
    fn configuration_at(&self, address: u64) -> Option<(MutexGuard<'_, Function>, usize)> {
        let at = PCI_CONFIGURATION.contains(&address).then(|| address - PCI_CONFIGURATION.start)?;
        let (slot, offset) = (at as usize / 0x800, at as usize % 0x800);
        let function = self.functions.get(slot.checked_sub(1)?).filter(|_| offset < 0x100)?;
        Some((lock(function), offset))
    }

    fn bar_at(&self, address: u64) -> Option<(MutexGuard<'_, Function>, u32)> {
        let address = PCI_WINDOW.contains(&address).then_some(address as u32)?;
        let offset = address % BAR_SIZE;
        Some((self.functions.iter().map(lock).find(|it| it.bar() == address - offset)?, offset))
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
