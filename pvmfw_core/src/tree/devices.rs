//! The devices in the platform's table: timer, PMU, UARTs, RTC, watchdog and cpufreq.

use alloc::vec;
use alloc::vec::Vec;

use dtbo_apply::Node;

use super::{Claim, add_label, phandle};
use crate::Refusal;
use crate::platform::{Device, Interrupt, PPI, Table};
use crate::region::AddressMap;

const CPU_MASK: u32 = 0xff00;

pub(super) struct Devices {
    table: &'static Table,
    cpus: usize,
    /// For each row of the table that the host has, what the host chose.
    present: Vec<Option<Choices>>,
}

#[derive(Clone)]
struct Choices {
    /// The table's interrupts, or none.
    interrupts: &'static [Interrupt],
    /// The value of each of the table's settings.
    settings: Vec<Option<u32>>,
}

impl Devices {
    pub fn read(
        root: &Claim<'_, '_>,
        table: &'static Table,
        cpus: usize,
        space: &mut AddressMap,
    ) -> Result<Self, Refusal> {
        let mut found = Self { table, cpus, present: vec![None; table.devices.len()] };
        for node in root.children() {
            let Some((row, device)) = found.identify(&node)? else { continue };
            node.ensure(
                found.iter().all(|(other, _)| other.name != device.name),
                "this device is there twice",
            )?;
            let interrupts = read_interrupts(&node, device)?;
            *node.require(found.present.get_mut(row), device.name)? =
                Some(Choices { interrupts, settings: read_settings(&node, device)? });
            if let Some(reg) = device.reg {
                node.take(space, device.name, reg.resolve(cpus))?;
            }
        }
        for (device, present) in table.devices.iter().zip(&found.present) {
            root.require((present.is_some() || !device.required).then_some(()), device.name)?;
        }
        Ok(found)
    }

    /// Finds a node's row in the platform's table. A known kind of device at an unknown place is an
    /// error.
    fn identify(&self, node: &Claim<'_, '_>) -> Result<Option<(usize, &'static Device)>, Refusal> {
        let kind = node.strings("compatible").next();
        let is_kind =
            |device: &Device| device.compatible.first().map(|name| name.as_bytes()) == kind;
        if !self.table.devices.iter().any(is_kind) {
            return Ok(None);
        }
        let claimed = node.reg(1)?.as_slice().try_into().ok();
        let is_there = |device: &Device| device.reg.map(|reg| reg.resolve(self.cpus)) == claimed;
        let row = self
            .table
            .devices
            .iter()
            .enumerate()
            .find(|(_, device)| is_kind(device) && is_there(device));
        row.map(Some).ok_or_else(|| {
            node.bad(format_args!("reg is not where {} has such a device", self.table.name))
        })
    }

    fn iter(&self) -> impl Iterator<Item = (&'static Device, &Choices)> {
        let rows = self.table.devices.iter().zip(&self.present);
        rows.filter_map(|(device, choices)| Some((device, choices.as_ref()?)))
    }

    /// The name of the device whose registers start at `address`.
    pub fn at(&self, address: u64) -> Option<&'static str> {
        let starts_there =
            |device: &Device| device.reg.is_some_and(|reg| reg.resolve(self.cpus)[0] == address);
        self.iter().find_map(|(device, _)| starts_there(device).then_some(device.name))
    }

    pub fn write(&self, root: &mut Node) {
        let (clock, frequency) = self.table.clock;
        let node = root
            .ensure_child(clock)
            .set_str("compatible", "fixed-clock")
            .set_u32("#clock-cells", 0);
        node.set_u32("clock-frequency", frequency).set_u32("phandle", phandle::CLOCK);
        add_label(root, "clk", &["/", clock]);
        for (device, choices) in self.iter() {
            self.write_device(root.ensure_child(device.name), device, choices);
        }
    }

    fn write_device(&self, node: &mut Node, device: &Device, choices: &Choices) {
        node.set_str("compatible", &device.compatible.join("\0"));
        if let Some(reg) = device.reg {
            node.set_u64s("reg", &reg.resolve(self.cpus));
        }
        if !choices.interrupts.is_empty() {
            let mask = if self.table.ppi_cpu_mask { ((1 << self.cpus.min(8)) - 1) << 8 } else { 0 };
            let masked = |&[kind, number, flags]: &Interrupt| {
                [kind, number, if kind == PPI { flags | mask } else { flags }]
            };
            node.set_u32s(
                "interrupts",
                &choices.interrupts.iter().flat_map(masked).collect::<Vec<_>>(),
            );
        }
        if !device.clocks.is_empty() {
            node.set_u32s("clocks", &vec![phandle::CLOCK; device.clocks.len()]);
            node.set_str("clock-names", &device.clocks.join("\0"));
        }
        for (name, value) in device.constants {
            node.set(name, value);
        }
        for ((name, _), value) in device.settings.iter().zip(&choices.settings) {
            if let Some(value) = value {
                node.set_u32(name, *value);
            }
        }
    }
}

/// Checks that a node has exactly the device's interrupts, or none where the table allows that. The
/// mask of CPUs in their flags means nothing to a GICv3, so the host's is ignored, and the guest's
/// is computed.
fn read_interrupts(node: &Claim<'_, '_>, device: &Device) -> Result<&'static [Interrupt], Refusal> {
    if device.interrupts_are_optional && node.node.property("interrupts").is_none() {
        return Ok(&[]);
    }
    let expected = device.interrupts;
    let cells = node.cells("interrupts", 3, expected.len())?;
    let mut claimed =
        cells.as_chunks().0.iter().map(|&[kind, number, flags]| [kind, number, flags & !CPU_MASK]);
    for (index, &[kind, number, flags]) in expected.iter().enumerate() {
        if claimed.next() != Some([kind, number, flags]) {
            return Err(node
                .bad(format_args!("row {index} of interrupts must be <{kind} {number} {flags}>")));
        }
    }
    Ok(expected)
}

fn read_settings(node: &Claim<'_, '_>, device: &Device) -> Result<Vec<Option<u32>>, Refusal> {
    let mut values = Vec::new();
    for (name, bounds) in device.settings {
        let value = node.u32(name)?;
        if value.is_some_and(|value| !bounds.contains(&value)) {
            return Err(node.bad(format_args!(
                "{name} must be {} to {}",
                bounds.start(),
                bounds.end()
            )));
        }
        values.push(value);
    }
    Ok(values)
}
