//! Device assignment, which gives a guest a physical device. The trusted VM DTBO, an overlay in the
//! config data, lists the devices that may be assigned. The host says which are and where it put
//! them, and the hypervisor confirms that each is the real one.

mod catalog;
mod check;
mod filter;

use alloc::format;
use alloc::vec::Vec;

use dtbo_apply::Tree;

pub(crate) use self::catalog::Catalog;
use self::catalog::Device;
use crate::{Cause, Refusal, phandle};

const PVIOMMU: &str = "pkvm,pviommu";

/// The devices that the host assigned, each confirmed by the hypervisor.
pub(crate) struct Assignment<'a> {
    devices: Vec<Assigned<'a>>,
}

/// One device, with the only three values that come from the host.
struct Assigned<'a> {
    device: &'a Device<'a>,
    reg: Vec<u64>,
    interrupts: Vec<u32>,
    /// For each of its streams: the ID of the paravirtual IOMMU (pvIOMMU), and the stream's number.
    iommus: Vec<[u32; 2]>,
}

impl Assignment<'_> {
    /// Adds the devices, the nodes that they depend on, and their pvIOMMUs.
    pub fn apply(&self, catalog: &Catalog<'_>, mut tree: Tree) -> Result<Tree, Refusal> {
        // The pvIOMMUs go first, so that the overlay's phandles are moved above theirs.
        let mut ids = Vec::new();
        for &[id, _] in self.devices.iter().flat_map(|assigned| &assigned.iommus) {
            if !ids.contains(&id) {
                let node = tree.root_mut().ensure_child(&format!("pviommu{}", ids.len()));
                node.set_str("compatible", PVIOMMU).set_u32("id", id).set_u32("#iommu-cells", 1);
                node.set_u32("phandle", phandle::pviommu(ids.len()));
                ids.push(id);
            }
        }
        let phandle = |id| phandle::pviommu(ids.iter().take_while(|&&other| other != id).count());

        let overlay =
            filter::keep(catalog.blob, self.devices.iter().map(|assigned| assigned.device.source));
        let mut tree = tree.with_overlay(overlay).map_err(|error| {
            refusal!(InvalidConfigData, Cause::VmDtboInvalid, "VM DTBO: {error}")
        })?;
        for assigned in &self.devices {
            let path = assigned.device.path;
            let node = tree
                .node_mut(path)
                .ok_or_else(|| catalog::malformed(path, "it is not in the result"))?;
            node.set_u64s("reg", &assigned.reg);
            let iommus: Vec<_> =
                assigned.iommus.iter().flat_map(|&[id, stream]| [phandle(id), stream]).collect();
            for (name, cells) in [("interrupts", &assigned.interrupts), ("iommus", &iommus)] {
                if cells.is_empty() {
                    node.remove_property(name)
                } else {
                    node.set_u32s(name, cells)
                };
            }
        }
        Ok(tree)
    }
}
