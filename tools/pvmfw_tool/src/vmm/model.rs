//! Models the tree that a VMM would write, for when there is no VMM to ask: takes a tree that the
//! VMM once wrote, and fits it to this VM.

use anyhow::{Context, Result, bail};
use dtbo_apply::{Node, Tree};
use linker::{IMAGE, RAM_START};
use pvmfw_core::Platform;

use super::VmFlags;
use super::layout::Layout;

const CROSVM: &[u8] = include_bytes!("../../trees/crosvm-1cpu.dtb");
const QEMU: &[u8] = include_bytes!("../../trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb");
/// The first CPU's phandle, which is above every phandle in those two trees.
const FIRST_CPU: u32 = 0x1_0000;
const GIB: u64 = 1 << 30;

pub fn own_tree(platform: Platform, flags: &VmFlags, layout: &Layout) -> Result<Tree> {
    let is_crosvm = match platform {
        Platform::Crosvm => true,
        Platform::QemuVirt => false,
        _ => bail!("the tool has no tree of {platform}; give the VMM's own as --dtb"),
    };
    let mut tree = Tree::parse(if is_crosvm { CROSVM } else { QEMU })?;
    let root = tree.root_mut();
    write_cpus(root, flags.cpus.try_into()?, !is_crosvm);
    if is_crosvm {
        fit_crosvm(root, flags, RAM_START + layout.memory)?;
    }
    Ok(tree)
}

fn write_cpus(root: &mut Node, count: u32, has_map: bool) {
    root.remove_child("cpus");
    let cpus = root.ensure_child("cpus").set_u32("#address-cells", 1).set_u32("#size-cells", 0);
    for index in 0..count {
        // A GICv3 addresses 16 CPUs in each cluster.
        let mpidr = ((index / 16) << 8) | (index % 16);
        let cpu = cpus.ensure_child(&format!("cpu@{mpidr:x}")).set_str("device_type", "cpu");
        cpu.set_str("compatible", "arm,armv8").set_str("enable-method", "psci");
        cpu.set_u32("reg", mpidr).set_u32("phandle", FIRST_CPU + index);
        if has_map {
            let path = ["cpu-map", "socket0", "cluster0", &format!("core{index}")];
            let core = path.iter().fold(&mut *cpus, |parent, name| parent.ensure_child(name));
            core.set_u32("cpu", FIRST_CPU + index);
        }
    }
}

/// Sets the values that crosvm derives from the end of RAM, the CPUs and the disks.
fn fit_crosvm(root: &mut Node, flags: &VmFlags, end: u64) -> Result<()> {
    const DISTRIBUTOR: u64 = 0x3fff_0000;
    root.ensure_child("memory").set_u64s("reg", &[IMAGE.start, end - IMAGE.start]);
    let redistributors = 0x2_0000 * flags.cpus;
    let reg = [DISTRIBUTOR, 0x1_0000, DISTRIBUTOR - redistributors, redistributors];
    root.ensure_child("intc").set_u64s("reg", &reg);

    let pci = root.ensure_child("pci");
    let low = pci.property("ranges").and_then(|rows| rows.get(..32)).context("no PCI window")?;
    let high = [end + GIB, end + GIB, (1 << 52) - end - GIB].map(u64::to_be_bytes);
    pci.set("ranges", &[low, high.as_flattened()].concat());
    // crosvm uses one PCI slot even without a disk, and each further slot has the next interrupt.
    let slots = 1..=1 + u32::try_from(flags.disks.len())?;
    let routes: Vec<_> = slots.flat_map(|n| [n << 11, 0, 0, 1, 1, 0, 0, 0, 3 + n, 4]).collect();
    pci.set_u32s("interrupt-map", &routes);
    Ok(())
}
