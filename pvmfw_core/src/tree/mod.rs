//! The host's tree is never passed on. It is read into typed values, each checked against the
//! platform, and the guest's tree is written from those. What no module here reads is dropped.
//!
//! Each kind of node has one module, with its reading and its writing.

pub mod chosen;
mod cpus;
mod devices;
mod frequencies;
mod gic;
pub mod memory;
mod pci;
mod psci;
mod topology;
pub mod untrusted;
mod vouched;

use dtbo_apply::{Blob, Node, Tree};

use crate::assignment::Assignment;
use crate::claim::{Children, Claim};
use crate::config::Trusted;
use crate::platform::Table;
use crate::region::{ADDRESS_SPACE, AddressMap, MAPPABLE, Region};
use crate::{Cause, MEMORY_FOR_CPU, Machine, PciBus, Refusal, phandle};

/// The largest tree that Linux's arm64 boot protocol allows.
const MAX_SIZE: usize = 2 * 1024 * 1024;
const MAX_CPUS: usize = 256;
const _: () = assert!(MAX_CPUS <= 256, "the phandles would repeat");

/// All that is kept of the host's tree. Its devices fit the platform, and lie apart from each
/// other, from RAM and from the firmware. The places of the kernel and the initrd are still only
/// claims.
pub(crate) struct HostTree<'a> {
    /// Where the blob itself lies.
    pub region: Region,
    pub chosen: chosen::Chosen<'a>,
    pub untrusted: untrusted::Untrusted<'a>,
    table: &'static Table,
    memory: memory::Memory,
    cpus: cpus::Cpus,
    psci: psci::Psci,
    gic: gic::Gic,
    devices: devices::Devices,
    pci: Option<pci::Pci>,
    vouched: vouched::Vouched<'a>,
    assignment: Option<Assignment<'a>>,
}

impl<'a> HostTree<'a> {
    pub fn read(
        address: u64,
        trusted: &'a Trusted<'_>,
        machine: &'a dyn Machine,
    ) -> Result<Self, Refusal> {
        let (region, blob) = fetch(address, machine)?;
        let children = Children::of(blob.root());
        let root = Claim::root(blob.root(), &children);
        root.expect_cells(2, 2)?;

        let table = trusted.slot.platform.table();
        let mut space = AddressMap::new("the address space", ADDRESS_SPACE);
        let memory = memory::Memory::read(&root, table, &mut space)?;
        let cpus = cpus::Cpus::read(&root, gic::max_cpus(table))?;
        let gic = gic::Gic::read(&root, table, cpus.count(), &mut space)?;
        let devices = devices::Devices::read(&root, table, cpus.count(), &mut space)?;
        let assignment = trusted
            .catalog
            .as_ref()
            .map(|catalog| Assignment::read(&root, memory.ram, catalog, machine));
        Ok(Self {
            region,
            vouched: vouched::Vouched::read(&root, trusted.reference)?,
            assignment: assignment.transpose()?.flatten(),
            chosen: chosen::Chosen::read(&root)?,
            untrusted: untrusted::Untrusted::read(&root)?,
            psci: psci::Psci::read(&root)?,
            pci: pci::Pci::read(&root, table, &gic, &memory, &mut space)?,
            table,
            memory,
            cpus,
            gic,
            devices,
        })
    }

    pub fn ram(&self) -> Region {
        self.memory.ram
    }

    /// The bytes of RAM that the host's choice of bounce buffers and CPUs leaves to the guest.
    pub fn free_memory(&self) -> u64 {
        let for_cpus = MEMORY_FOR_CPU.saturating_mul(self.cpus.count() as u64);
        self.ram().size().saturating_sub(self.memory.pool_size()).saturating_sub(for_cpus)
    }

    /// Whether the guest's `/memory` covers the firmware too.
    pub fn ram_includes_firmware(&self) -> bool {
        self.memory.includes_firmware()
    }

    /// The bounce buffers, if the host gave them an address.
    pub fn fixed_pool(&self) -> Option<Region> {
        self.memory.fixed_pool()
    }

    pub fn pci_bus(&self) -> Option<PciBus> {
        self.pci.as_ref().map(|pci| pci.bus(self.fixed_pool()))
    }

    /// Checks that RAM and the bounce buffers are made of whole `unit`s.
    pub fn check_alignment(&self, unit: u64) -> Result<(), Refusal> {
        self.memory.check_alignment(unit)
    }

    /// A tree of the checked values, with our own labels for the trusted overlay to use.
    pub fn rebuild(&self, trusted: &Trusted<'_>) -> Result<Tree, Refusal> {
        let mut tree = Tree::new();
        let root = tree.root_mut();
        root.set_str("compatible", "linux,dummy-virt").set_u32("interrupt-parent", phandle::GIC);
        set_cells(root, 2, 2);
        self.chosen.write(root, self.table, self.devices.at(self.table.console));
        self.memory.write(root);
        self.cpus.write(root);
        self.psci.write(root);
        self.gic.write(root);
        self.devices.write(root);
        self.pci.iter().for_each(|pci| pci.write(root));
        self.untrusted.write(root);
        self.vouched.write(root);
        match self.assignment.as_ref().zip(trusted.catalog.as_ref()) {
            Some((assignment, catalog)) => assignment.apply(catalog, tree),
            None => Ok(tree),
        }
    }
}

/// Finds the host's tree at `address`. RAM's size is in that tree, so the tree is read before it is
/// known to lie in RAM. An address with nothing behind it faults, which is a refusal too.
fn fetch(address: u64, machine: &dyn Machine) -> Result<(Region, Blob<'_>), Refusal> {
    let malformed = |error| refusal!(InvalidFdt, Cause::TreeMalformed, "the host's tree: {error}");
    let place = |size: usize| {
        Region::new(address, size.max(dtbo_apply::HEADER_SIZE) as u64)
            .filter(|&region| MAPPABLE.contains(region) && address.is_multiple_of(8))
            .ok_or_else(|| {
                refusal!(
                    InvalidFdt,
                    Cause::TreeAddress,
                    "the tree at {address:#x} is not 8-byte aligned inside {MAPPABLE}"
                )
            })
    };
    let size = Blob::declared_size(machine.memory(place(0)?.range())?).map_err(malformed)?;
    if size > MAX_SIZE {
        return Err(refusal!(
            InvalidFdt,
            Cause::TreeMalformed,
            "the host's tree has {size} bytes, more than {MAX_SIZE}"
        ));
    }
    let region = place(size)?;
    Ok((region, Blob::parse(machine.memory(region.range())?).map_err(malformed)?))
}

pub fn set_cells(node: &mut Node, address: u32, size: u32) -> &mut Node {
    node.set_u32("#address-cells", address).set_u32("#size-cells", size)
}

/// Gives the node at the joined `path` a label, by which the trusted overlay can refer to it.
fn add_label(root: &mut Node, label: &str, path: &[&str]) {
    root.ensure_child("__symbols__").set_str(label, &path.concat());
}
