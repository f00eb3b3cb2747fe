//! The host's claims about assigned devices, held against the catalog and the hypervisor's tokens.

use alloc::vec::Vec;

use dtbo_apply::as_u32;

use super::catalog::{Device, malformed, node_at};
use super::{Assigned, Assignment, Catalog, PVIOMMU};
use crate::claim::Claim;
use crate::region::{FIRMWARE, Region};
use crate::{Cause, Machine, Refusal};

const MAX_PVIOMMUS: usize = 64;
const MAX_INTERRUPTS: usize = 32;
/// The limit over all devices together. Interrupts are the only values whose size the host chooses.
const MAX_ALL_INTERRUPTS: usize = 1024;
const CELLS: [&str; 2] = ["#address-cells", "#size-cells"];

/// A pvIOMMU of the host's: its phandle and its ID.
type PvIommu = (Option<u32>, u32);

impl<'a> Assignment<'a> {
    /// Checks each assigned device. A device is assigned if the host's tree has a node at its path.
    pub fn read(
        root: &Claim<'_, '_>,
        ram: Region,
        catalog: &'a Catalog<'_>,
        machine: &dyn Machine,
    ) -> Result<Option<Self>, Refusal> {
        let mut devices = Vec::<Assigned<'_>>::new();
        let mut pviommus = None;
        for device in &catalog.devices {
            root.descend(device.path.split('/').skip(1), &mut |node| {
                if !machine.can_assign_devices() {
                    machine.warn(format_args!(
                        "{node} is dropped: this hypervisor cannot assign devices"
                    ));
                    return Ok(());
                }
                let pviommus = match &mut pviommus {
                    Some(known) => known,
                    None => pviommus.insert(read_pviommus(root)?),
                };
                check_buses(catalog, device)?;
                let assigned = Assigned {
                    device,
                    reg: check_reg(node, device, ram, machine)?,
                    interrupts: node.cells("interrupts", 3, MAX_INTERRUPTS)?,
                    iommus: check_iommus(node, device, pviommus, machine)?,
                };
                devices.push(assigned);
                let cells: usize = devices.iter().map(|assigned| assigned.interrupts.len()).sum();
                node.ensure(
                    cells <= 3 * MAX_ALL_INTERRUPTS,
                    "the assigned devices have more than 1024 interrupts",
                )
            })?;
        }
        Ok((!devices.is_empty()).then_some(Self { devices }))
    }
}

fn read_pviommus(root: &Claim<'_, '_>) -> Result<Vec<PvIommu>, Refusal> {
    let mut all = Vec::<PvIommu>::new();
    for node in root.children().filter(|node| node.lists("compatible", PVIOMMU)) {
        node.expect_u32("#iommu-cells", 1)?;
        let id = node.require(node.u32("id")?, "id")?;
        node.ensure(all.iter().all(|other| other.1 != id), "another pvIOMMU has this id")?;
        node.ensure(all.len() < MAX_PVIOMMUS, "there are more than 64 pvIOMMUs")?;
        all.push((node.node.phandle(), id));
    }
    Ok(all)
}

/// We write `reg` as two cells and two. On a bus with other widths, or one that translates, the
/// guest would find the device at an address that nobody has checked.
fn check_buses(catalog: &Catalog<'_>, device: &Device<'_>) -> Result<(), Refusal> {
    let ends = device.source.match_indices('/').map(|(end, _)| end);
    for bus in
        ends.filter_map(|end| node_at(catalog.blob.root(), device.source.get(..end)?)).skip(2)
    {
        let is_wide = CELLS
            .iter()
            .all(|name| bus.property(name).is_none_or(|cells| as_u32(cells) == Some(2)));
        if !is_wide || bus.property("ranges").is_some_and(|ranges| !ranges.is_empty()) {
            return Err(malformed(
                device.path,
                "its bus must have two cells for addresses and sizes, and not translate",
            ));
        }
    }
    Ok(())
}

/// Checks each range of the node against the physical device and the hypervisor's tokens. A range
/// may be unaligned, and may overlap another device's, as on Android.
fn check_reg(
    node: &Claim<'_, '_>,
    device: &Device<'_>,
    ram: Region,
    machine: &dyn Machine,
) -> Result<Vec<u64>, Refusal> {
    let reg = node.reg(device.reg.len())?;
    node.ensure(
        reg.len() == 2 * device.reg.len(),
        "reg has fewer ranges than the physical device",
    )?;
    for (&[address, size], physical) in reg.as_chunks().0.iter().zip(&device.reg) {
        let range = Region::new(address, size).filter(|range| range.size() == physical.size());
        let range = range.ok_or_else(|| {
            node.bad(format_args!(
                "the range at {address:#x} must have {:#x} bytes",
                physical.size()
            ))
        })?;
        // This check comes first, so that no hypercall ever names memory.
        if range.overlaps(ram) || range.overlaps(FIRMWARE) {
            return Err(node.refuse(
                Cause::RangeOverlap,
                format_args!("{range} overlaps RAM or the firmware"),
            ));
        }
        let mut at = Some(address);
        while let Some(here) = at.filter(|&here| here < range.end()) {
            let expected = physical.start().saturating_add(here.abs_diff(address));
            if !machine.confirms_address(here, expected) {
                return Err(node.refuse(
                    Cause::DeviceUnconfirmed,
                    format_args!("the hypervisor does not confirm the device at {here:#x}"),
                ));
            }
            at = (here + 1).checked_next_multiple_of(machine.granule());
        }
    }
    Ok(reg)
}

/// The host's pairs must match the physical ones one to one, in any order. No two devices share a
/// physical pair, so no two can then share one of the host's.
fn check_iommus(
    node: &Claim<'_, '_>,
    device: &Device<'_>,
    pviommus: &[PvIommu],
    machine: &dyn Machine,
) -> Result<Vec<[u32; 2]>, Refusal> {
    let (mut unmatched, mut pairs) = (device.iommus.clone(), Vec::new());
    if unmatched.is_empty() {
        return Ok(pairs);
    }
    for &[phandle, stream] in node.cells("iommus", 2, unmatched.len())?.as_chunks().0 {
        let pviommu = pviommus.iter().find(|pviommu| pviommu.0 == Some(phandle));
        let &(_, id) = node.require(pviommu, "a pvIOMMU that iommus names")?;
        let is_behind = |physical: &mut _| machine.confirms_stream(id, stream, *physical);
        unmatched.extract_if(.., is_behind).next().ok_or_else(|| {
            node.refuse(
                Cause::DeviceUnconfirmed,
                format_args!(
                    "the hypervisor does not confirm stream {stream:#x} of pvIOMMU {id:#x}"
                ),
            )
        })?;
        pairs.push([id, stream]);
    }
    node.ensure(unmatched.is_empty(), "iommus has fewer streams than the physical device")?;
    Ok(pairs)
}
