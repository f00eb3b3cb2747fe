//! The PCI host bridge: its configuration space, its windows and its interrupt map.

use alloc::vec::Vec;

use dtbo_apply::Node;

use super::gic::Gic;
use super::memory::Memory;
use super::{Claim, phandle, set_cells};
use crate::claim::wide;
use crate::platform::{self, LEVEL_HIGH, SPI, Table};
use crate::region::{AddressMap, Region};
use crate::{PciBus, Refusal};

const MAX_WINDOWS: usize = 3;
const MAX_ROUTES: usize = 32;
const PIN_MASK: u32 = 7;

const IO: u32 = 0x0100_0000;
const MEMORY_32: u32 = 0x0200_0000;
const MEMORY_64: u32 = 0x0300_0000;
const PREFETCHABLE: u32 = 0x4000_0000;

/// A row of `ranges`: the kind, the address on the bus, the CPU's address and the size.
type Window = [u32; 7];

pub(super) struct Pci {
    rules: &'static platform::Pci,
    configuration: Region,
    last_bus: u32,
    windows: Vec<Window>,
    routes: Vec<Route>,
    has_its: bool,
    has_pool: bool,
}

#[derive(Clone, Copy)]
struct Route {
    slot_address: u32,
    pin: u32,
    spi: u32,
}

impl Route {
    /// A row of `interrupt-map`.
    fn cells(self, gic: u32) -> [u32; 10] {
        [self.slot_address, 0, 0, self.pin, gic, 0, 0, SPI, self.spi, LEVEL_HIGH]
    }
}

impl Pci {
    pub fn read(
        root: &Claim<'_, '_>,
        table: &'static Table,
        gic: &Gic,
        memory: &Memory,
        space: &mut AddressMap,
    ) -> Result<Option<Self>, Refusal> {
        let rules = &table.pci;
        let Some(node) = root.child_with("compatible", rules.compatible)? else { return Ok(None) };
        node.expect_cells(3, 2)?;
        node.expect_u32("#interrupt-cells", 1)?;
        if table.needs_bounce_buffers {
            let pool = node.u32("memory-region")?;
            node.ensure(
                pool.is_some() && pool == memory.pool_phandle,
                "memory-region must name the restricted-dma-pool",
            )?;
        }

        let reg = node.require(node.reg(1)?.as_slice().try_into().ok(), "reg")?;
        let configuration = take(&node, "the configuration space", reg, space)?;
        let last_bus = rules.configuration.iter().find(|(size, _)| *size == configuration.size());
        let (_, last_bus) =
            *last_bus.ok_or_else(|| node.bad(format_args!("reg has the wrong size")))?;
        if node.cells("bus-range", 2, 1)? != [0, last_bus] {
            return Err(node.bad(format_args!("bus-range must be <0 {last_bus}>")));
        }
        Ok(Some(Self {
            rules,
            configuration,
            last_bus,
            windows: read_windows(&node, rules, space)?,
            routes: read_routes(&node, rules, gic.host_phandle)?,
            has_its: gic.has_its,
            has_pool: memory.has_pool(),
        }))
    }

    pub fn bus(&self, pool: Option<Region>) -> PciBus {
        let start = self.configuration.start();
        let memory = self.windows.iter().filter(|window| window[0] != IO);
        let range = |&[.., high, low, size_high, size_low]: &Window| {
            Region::new(wide(high, low), wide(size_high, size_low)).map(Region::range)
        };
        PciBus {
            configuration: start..start.saturating_add(256 * u64::from(self.rules.function_size)),
            windows: memory.filter_map(range).collect(),
            pool: pool.map(Region::range),
        }
    }

    /// Writes the bridge as `/pci`, at the host's address: Microdroid, Android's guest, looks for
    /// its disks under that name.
    pub fn write(&self, root: &mut Node) {
        let node = root.ensure_child("pci").set_str("compatible", self.rules.compatible);
        set_cells(node.set_str("device_type", "pci"), 3, 2).set_u32("#interrupt-cells", 1);
        node.set_u64s("reg", &self.configuration.reg()).set_u32s("bus-range", &[0, self.last_bus]);
        node.set_u32s("ranges", self.windows.as_flattened()).set("dma-coherent", &[]);
        let map: Vec<_> = self.routes.iter().flat_map(|route| route.cells(phandle::GIC)).collect();
        node.set_u32s("interrupt-map", &map);
        node.set_u32s("interrupt-map-mask", &[self.rules.slot_mask, 0, 0, PIN_MASK]);
        if self.has_pool {
            node.set_u32("memory-region", phandle::POOL);
        }
        match (self.has_its, self.rules.maps_msis) {
            (true, true) => node.set_u32s("msi-map", &[0, phandle::ITS, 0, 0x1_0000]),
            (true, false) => node.set_u32("msi-parent", phandle::ITS),
            (false, _) => node,
        };
    }
}

fn take(
    node: &Claim<'_, '_>,
    what: &'static str,
    reg: [u64; 2],
    space: &mut AddressMap,
) -> Result<Region, Refusal> {
    let region = node.take(space, what, reg)?;
    if !region.is_aligned(linker::PAGE_SIZE) {
        return Err(node.bad(format_args!("{what} at {region} is not made of whole pages")));
    }
    Ok(region)
}

fn read_windows(
    node: &Claim<'_, '_>,
    rules: &platform::Pci,
    space: &mut AddressMap,
) -> Result<Vec<Window>, Refusal> {
    let windows: Vec<Window> = node.cells("ranges", 7, MAX_WINDOWS)?.as_chunks().0.to_vec();
    node.ensure(!windows.is_empty(), "ranges has no window")?;
    for &[kind, bus_high, bus_low, high, low, size_high, size_low] in &windows {
        let region = take(node, "a window", [wide(high, low), wide(size_high, size_low)], space)?;
        let bus = wide(bus_high, bus_low);
        let is_sound = match kind & !PREFETCHABLE {
            IO => rules.has_io_window && kind == IO && bus == 0,
            MEMORY_32 => bus == region.start() && region.end() <= 1 << 32,
            MEMORY_64 => bus == region.start(),
            _ => false,
        };
        if !is_sound {
            return Err(
                node.bad(format_args!("the window at {region} is not identity-mapped memory"))
            );
        }
    }
    Ok(windows)
}

fn read_routes(
    node: &Claim<'_, '_>,
    rules: &platform::Pci,
    gic: u32,
) -> Result<Vec<Route>, Refusal> {
    // crosvm repeats the mask for each device.
    let masks = node.cells("interrupt-map-mask", 4, MAX_ROUTES)?;
    if masks.chunks(4).any(|mask| mask != [rules.slot_mask, 0, 0, PIN_MASK]) {
        return Err(
            node.bad(format_args!("interrupt-map-mask must be <{:#x} 0 0 7>", rules.slot_mask))
        );
    }

    let mut routes = Vec::<Route>::new();
    for &row in node.cells("interrupt-map", 10, MAX_ROUTES)?.as_chunks::<10>().0 {
        let route = Route { slot_address: row[0] & rules.slot_mask, pin: row[3], spi: row[8] };
        let bad = |rule| node.bad(format_args!("row {} of interrupt-map {rule}", routes.len()));
        if route.cells(gic) != row
            || !rules.pins.contains(&route.pin)
            || !rules.spis.contains(&route.spi)
        {
            return Err(bad("must route a slot's pin to one of PCI's SPIs, level high"));
        }
        // Pins may share an SPI: QEMU has only four, and crosvm 28.
        let clashes =
            |other: &Route| (other.slot_address, other.pin) == (route.slot_address, route.pin);
        if routes.iter().any(clashes) {
            return Err(bad("repeats a pin"));
        }
        routes.push(route);
    }
    Ok(routes)
}
