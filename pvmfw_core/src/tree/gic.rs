//! The interrupt controller (GIC), and its translator for message-signalled interrupts (ITS).

use dtbo_apply::Node;

use super::{Claim, MAX_CPUS, add_label, phandle, set_cells};
use crate::Refusal;
use crate::platform::{self, Table};
use crate::region::AddressMap;

const COMPATIBLE: &str = "arm,gic-v3";
const ITS_COMPATIBLE: &str = "arm,gic-v3-its";
const REDISTRIBUTOR_SIZE: u64 = 0x2_0000;

pub(super) struct Gic {
    table: &'static platform::Gic,
    cpus: usize,
    pub host_phandle: u32,
    pub has_its: bool,
}

impl Gic {
    pub fn read(
        root: &Claim<'_, '_>,
        table: &'static Table,
        cpus: usize,
        space: &mut AddressMap,
    ) -> Result<Self, Refusal> {
        let table = &table.gic;
        let node = root.require(root.child_with("compatible", COMPATIBLE)?, "a GICv3")?;
        let host_phandle = node.require(node.node.phandle(), "phandle")?;
        root.expect_u32("interrupt-parent", host_phandle)?;
        node.expect_u32("#interrupt-cells", 3)?;
        node.expect_cells(2, 2)?;

        let ranges = [table.distributor, table.redistributors].map(|reg| reg.resolve(cpus));
        take(&node, "the GIC", &ranges, space)?;

        let its = node.child_with("compatible", ITS_COMPATIBLE)?;
        if let Some(its) = &its {
            take(its, "the ITS", &[table.its.resolve(cpus)], space)?;
        }
        Ok(Self { table, cpus, host_phandle, has_its: its.is_some() })
    }

    pub fn write(&self, root: &mut Node) {
        let table = self.table;
        let ranges = [table.distributor, table.redistributors].map(|reg| reg.resolve(self.cpus));
        let node = root.ensure_child(table.name).set_str("compatible", COMPATIBLE);
        node.set("interrupt-controller", &[]).set_u32("#interrupt-cells", 3);
        set_cells(node, 2, 2)
            .set_u64s("reg", ranges.as_flattened())
            .set_u32("phandle", phandle::GIC);
        if self.has_its {
            let its = node.set("ranges", &[]).ensure_child(table.its_name);
            its.set_str("compatible", ITS_COMPATIBLE)
                .set("msi-controller", &[])
                .set_u32("#msi-cells", 1);
            its.set_u64s("reg", &table.its.resolve(self.cpus)).set_u32("phandle", phandle::ITS);
        }
        add_label(root, "intc", &["/", table.name]);
    }
}

/// The most CPUs that a platform can have. Each needs a redistributor.
pub(super) fn max_cpus(table: &Table) -> usize {
    let [_, size] = table.gic.redistributors.resolve(MAX_CPUS);
    MAX_CPUS.min((size / REDISTRIBUTOR_SIZE) as usize)
}

/// Checks that `ranges` are exactly the node's `reg`, and enters them into `space`.
fn take(
    node: &Claim<'_, '_>,
    what: &'static str,
    ranges: &[[u64; 2]],
    space: &mut AddressMap,
) -> Result<(), Refusal> {
    let claimed = node.reg(ranges.len())?;
    for (index, &[address, size]) in ranges.iter().enumerate() {
        if claimed.as_chunks().0.get(index) != Some(&[address, size]) {
            return Err(node.bad(format_args!(
                "range {index} of reg must be {size:#x} bytes at {address:#x}"
            )));
        }
        node.take(space, what, [address, size])?;
    }
    Ok(())
}
