//! Finds a virtio device's registers, through its PCI capabilities and its base address registers
//! (BARs).

use alloc::vec::Vec;
use core::ops::Range;

use pvmfw_core::Refusal;
use virtio_drivers::transport::pci::bus::{
    BarInfo, CapabilityInfo, Command, DeviceFunction, PciRoot,
};

use super::transport::PciTransport;
use super::{Fault, Map};
use crate::arch::{Configuration, Registers};

const VENDOR_CAPABILITY: u8 = 9;
const COMMON: u16 = 1;
const NOTIFY: u16 = 2;
const DEVICE: u16 = 4;
/// As many capabilities as fit in 256 bytes. A longer list is a circle.
const MAX_CAPABILITIES: usize = 48;
const BARS: u8 = 6;

/// One function of the bus, with what must be undone when we have finished with it.
pub struct Function<'a> {
    pub at: DeviceFunction,
    configuration: Configuration,
    root: PciRoot<Configuration>,
    windows: &'a [Range<u64>],
    command: Command,
    /// What has been read already, since each access leaves the VM.
    capabilities: Vec<CapabilityInfo>,
    last_bar: Option<(u8, Range<u64>)>,
    /// The BARs that had no address, and the end of those that we gave them.
    assigned: Vec<u8>,
    assigned_end: u64,
}

impl<'a> Function<'a> {
    pub fn new(
        configuration: Configuration,
        at: DeviceFunction,
        windows: &'a [Range<u64>],
    ) -> Self {
        let root = PciRoot::new(configuration.clone());
        let (_, command) = root.get_status_command(at);
        let capabilities = root.capabilities(at).take(MAX_CAPABILITIES).collect();
        Self {
            at,
            configuration,
            root,
            windows,
            command,
            capabilities,
            last_bar: None,
            assigned: Vec::new(),
            assigned_end: 0,
        }
    }

    pub fn open(&mut self, map: &Map<'_>) -> Result<PciTransport, Refusal> {
        let common = self.registers(COMMON, 0, PciTransport::COMMON_SIZE, map)?;
        let capacity = self.registers(DEVICE, 0, 8, map)?;
        self.root.set_command(self.at, self.command | Command::MEMORY_SPACE | Command::BUS_MASTER);

        let multiplier =
            self.capability(NOTIFY).map(|field| field(16)).map_err(|why| self.faulty(why))?;
        let offset = u64::from(PciTransport::notify_index(&common)) * multiplier;
        Ok(PciTransport::new(common, self.registers(NOTIFY, offset, 2, map)?, capacity))
    }

    pub fn close(mut self) {
        self.root.set_command(self.at, self.command);
        for bar in self.assigned {
            self.root.set_bar_32(self.at, bar, 0);
        }
    }

    /// Maps `size` bytes at `offset` in the structure of this `kind`.
    fn registers(
        &mut self,
        kind: u16,
        offset: u64,
        size: u64,
        map: &Map<'_>,
    ) -> Result<Registers, Refusal> {
        map(self.locate(kind, offset, size).map_err(|why| self.faulty(why))?)
    }

    fn locate(&mut self, kind: u16, offset: u64, size: u64) -> Result<Range<u64>, Fault> {
        let [bar, start, length] = [4, 8, 12].map(self.capability(kind)?);
        let (index, known) = (bar as u8, self.last_bar.take());
        let bar =
            known.filter(|it| it.0 == index).map_or_else(|| self.bar(index), |it| Ok(it.1))?;
        self.last_bar = Some((index, bar.clone()));
        // Each of these numbers has at most 48 bits, so their sums cannot wrap.
        if offset + size > length || start + length > bar.end - bar.start {
            return Err("its registers do not fit their BAR");
        }
        Ok(bar.start + start + offset..bar.start + start + offset + size)
    }

    /// Finds the first capability of this `kind`, and returns a function that reads its words by
    /// offset.
    fn capability(&self, kind: u16) -> Result<impl Fn(u64) -> u64 + use<>, Fault> {
        let mut all = self.capabilities.iter();
        let found =
            all.find(|found| found.id == VENDOR_CAPABILITY && found.private_header >> 8 == kind);
        let found = found.ok_or("it lacks a capability of virtio 1.0")?;
        let (space, start) = (
            self.configuration.0.clone(),
            self.configuration.offset(self.at) + u64::from(found.offset),
        );
        Ok(move |field| space.read32(start + field).into())
    }

    /// The addresses of a BAR, which lie within a window. QEMU leaves it to us to choose them.
    fn bar(&mut self, index: u8) -> Result<Range<u64>, Fault> {
        let info =
            (index < BARS).then(|| self.root.bar_info(self.at, index).ok().flatten()).flatten();
        let (mut address, size) = info
            .as_ref()
            .and_then(BarInfo::memory_address_size)
            .ok_or("it names a BAR that is not memory")?;
        let is_unassigned = address == 0;
        if is_unassigned {
            let low = self.windows.iter().map(|window| window.start).min().unwrap_or(0);
            address = low.max(self.assigned_end).checked_next_multiple_of(size).unwrap_or(0);
        }
        let range = address..address.saturating_add(size);
        if !self.windows.iter().any(|window| window.start <= range.start && range.end <= window.end)
        {
            return Err("a BAR lies outside the PCI windows");
        }
        if is_unassigned {
            self.root.set_bar_32(
                self.at,
                index,
                address.try_into().or(Err("no PCI window lies below 4 GiB"))?,
            );
            self.assigned.push(index);
            self.assigned_end = range.end;
        }
        Ok(range)
    }
}
