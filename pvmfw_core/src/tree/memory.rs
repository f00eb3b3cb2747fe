//! RAM, and the pool of bounce buffers through which the guest talks to the host's devices.

use dtbo_apply::Node;

use super::{Claim, add_label, phandle, set_cells};
use crate::platform::Table;
use crate::region::{AddressMap, FIRMWARE, MAPPABLE, Region};
use crate::{Cause, Refusal};

pub const RESERVED: &str = "reserved-memory";
const POOL_NAME: &str = "restricted_dma_reserved";
const POOL_COMPATIBLE: &str = "restricted-dma-pool";

pub(super) struct Memory {
    /// The part of RAM above the firmware.
    pub ram: Region,
    /// Where the host says that RAM starts. Newer crosvm counts the firmware's memory as RAM, and
    /// the guest may then have the scratch memory, but not the image.
    base: u64,
    pool: Option<Pool>,
    /// The host's phandle for the pool.
    pub pool_phandle: Option<u32>,
}

#[derive(Clone, Copy)]
enum Pool {
    Fixed(Region),
    /// The pool has no address yet: the guest's kernel finds a place for it.
    Floating {
        size: u64,
        alignment: u64,
    },
}

impl Memory {
    pub fn read(
        root: &Claim<'_, '_>,
        table: &Table,
        space: &mut AddressMap,
    ) -> Result<Self, Refusal> {
        let memory = root.children().find(|node| node.lists("device_type", "memory"));
        let memory = root.require(memory, "a memory node")?;
        // Further nodes and ranges are dropped, as on Android.
        let [base, size, ..] = memory.reg(16)?[..] else {
            return Err(memory.bad(format_args!("reg is missing")));
        };
        if ![FIRMWARE.start(), MAPPABLE.start()].contains(&base) {
            let (low, high) = (FIRMWARE.start(), MAPPABLE.start());
            return Err(memory.refuse(
                Cause::RamStart,
                format_args!("RAM must start at {high:#x} or {low:#x}, not {base:#x}"),
            ));
        }
        let ram = (base.checked_add(size).and_then(|end| Region::between(MAPPABLE.start(), end)))
            .filter(|&ram| MAPPABLE.contains(ram))
            .ok_or_else(|| memory.bad(format_args!("RAM must end inside {MAPPABLE}")))?;
        memory.take(space, "RAM", ram.reg())?;

        let mut found = Self { ram, base, pool: None, pool_phandle: None };
        if let Some(reserved) = root.child(RESERVED)
            && let Some(pool) = reserved.child_with("compatible", POOL_COMPATIBLE)?
        {
            reserved.expect_cells(2, 2)?;
            found.pool = Some(read_pool(&pool, ram)?);
            found.pool_phandle = pool.node.phandle();
        }
        root.ensure(
            found.has_pool() || !table.needs_bounce_buffers,
            "a restricted-dma-pool is missing",
        )?;
        Ok(found)
    }

    pub fn includes_firmware(&self) -> bool {
        self.base == FIRMWARE.start()
    }

    pub fn has_pool(&self) -> bool {
        self.pool.is_some()
    }

    pub fn pool_size(&self) -> u64 {
        self.pool.map_or(0, |pool| match pool {
            Pool::Fixed(region) => region.size(),
            Pool::Floating { size, .. } => size,
        })
    }

    pub fn fixed_pool(&self) -> Option<Region> {
        if let Some(Pool::Fixed(region)) = self.pool { Some(region) } else { None }
    }

    /// Checks that RAM and the pool are whole `unit`s. The host can write to each whole granule
    /// that the pool touches.
    pub fn check_alignment(&self, unit: u64) -> Result<(), Refusal> {
        let whole = |numbers: [u64; 2]| numbers.iter().all(|number| number.is_multiple_of(unit));
        if !whole([self.base, self.ram.end()]) {
            return Err(refusal!(
                InvalidFdt,
                Cause::Misaligned,
                "/memory: RAM must be aligned to {unit} bytes"
            ));
        }
        if !self.pool.is_none_or(|pool| match pool {
            Pool::Fixed(region) => region.is_aligned(unit),
            Pool::Floating { size, alignment } => whole([size, alignment]),
        }) {
            return Err(refusal!(
                InvalidFdt,
                Cause::Misaligned,
                "/{RESERVED}: the pool must be aligned to {unit} bytes"
            ));
        }
        Ok(())
    }

    pub fn write(&self, root: &mut Node) {
        let memory = root.ensure_child("memory").set_str("device_type", "memory");
        memory.set_u64s("reg", &[self.base, self.ram.end().abs_diff(self.base)]);
        let reserved = set_cells(root.ensure_child(RESERVED), 2, 2).set("ranges", &[]);
        let Some(pool) = self.pool else { return };
        let node = reserved.ensure_child(POOL_NAME).set_str("compatible", POOL_COMPATIBLE);
        match pool {
            Pool::Fixed(region) => node.set_u64s("reg", &region.reg()),
            Pool::Floating { size, alignment } => {
                node.set_u64s("size", &[size]).set_u64s("alignment", &[alignment])
            }
        }
        .set_u32("phandle", phandle::POOL);
        add_label(root, "swiotlb", &["/", RESERVED, "/", POOL_NAME]);
    }
}

fn read_pool(pool: &Claim<'_, '_>, ram: Region) -> Result<Pool, Refusal> {
    if let [address, size] = pool.reg(1)?[..] {
        let region = Region::new(address, size).filter(|&region| ram.contains(region));
        return region
            .map(Pool::Fixed)
            .ok_or_else(|| pool.bad(format_args!("reg must lie inside RAM at {ram}")));
    }
    let size = pool.require(pool.number("size")?, "reg or size")?;
    let alignment = pool.require(pool.number("alignment")?, "alignment")?;
    pool.ensure((1..=ram.size()).contains(&size), "size must be above 0 and within RAM's")?;
    let fits = alignment.is_power_of_two() && alignment <= ram.size();
    pool.ensure(fits, "alignment must be a power of two within RAM's size")?;
    Ok(Pool::Floating { size, alignment })
}
