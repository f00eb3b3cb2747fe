//! The CPUs.

use alloc::format;
use alloc::vec::Vec;

use dtbo_apply::Node;

use super::frequencies::Frequencies;
use super::topology::Topology;
use super::{Claim, add_label, phandle, set_cells};
use crate::Refusal;

/// Affinity levels 0 to 2, which is all that one cell holds.
const MAX_MPIDR: u32 = 0xff_ffff;
/// Hints for the scheduler. No value of theirs is an address or a reference.
const HINTS: [&str; 2] = ["capacity-dmips-mhz", "dynamic-power-coefficient"];

pub(super) struct Cpus {
    cpus: Vec<Cpu>,
    frequencies: Frequencies,
    topology: Option<Topology>,
}

struct Cpu {
    mpidr: u32,
    hints: [Option<u32>; 2],
    /// Our phandle of its frequency table.
    frequencies: Option<u32>,
}

impl Cpus {
    /// `limit` is the most CPUs that the platform can have.
    pub fn read(root: &Claim<'_, '_>, limit: usize) -> Result<Self, Refusal> {
        let parent = root.require(root.child("cpus"), "cpus")?;
        let frequencies = Frequencies::read(root, &parent)?;
        let (mut cpus, mut host_phandles) = (Vec::<Cpu>::new(), Vec::new());
        for node in parent.children().filter(|node| node.lists("device_type", "cpu")) {
            if cpus.len() == limit {
                return Err(parent
                    .bad(format_args!("there are more than {limit} CPUs, the platform's limit")));
            }
            let (cpu, phandle) = (Cpu::read(&node, &frequencies)?, node.node.phandle());
            node.ensure(
                cpus.iter().all(|other| other.mpidr != cpu.mpidr),
                "another CPU has this reg",
            )?;
            node.ensure(
                phandle.is_none() || !host_phandles.contains(&phandle),
                "another CPU has this phandle",
            )?;
            cpus.push(cpu);
            host_phandles.push(phandle);
        }
        parent.ensure(!cpus.is_empty(), "there is no CPU")?;
        let topology =
            parent.child("cpu-map").map(|map| Topology::read(&map, host_phandles)).transpose()?;
        Ok(Self { cpus, frequencies, topology })
    }

    pub fn count(&self) -> usize {
        self.cpus.len()
    }

    pub fn write(&self, root: &mut Node) {
        set_cells(root.ensure_child("cpus"), 1, 0);
        for (index, cpu) in self.cpus.iter().enumerate() {
            let name = format!("cpu@{:x}", cpu.mpidr);
            let node = root.ensure_child("cpus").ensure_child(&name);
            cpu.write(node);
            node.set_u32("phandle", phandle::cpu(index));
            add_label(root, &format!("cpu{index}"), &["/cpus/", &name]);
        }
        if let Some(topology) = &self.topology {
            topology.write(root.ensure_child("cpus").ensure_child("cpu-map"));
        }
        self.frequencies.write(root);
    }
}

impl Cpu {
    fn read(node: &Claim<'_, '_>, frequencies: &Frequencies) -> Result<Self, Refusal> {
        // QEMU names a core, and not always the one that it emulates.
        let is_arm = node.strings("compatible").any(|name| name.starts_with(b"arm,"));
        node.ensure(is_arm, "compatible must name an Arm CPU")?;
        // A lone CPU has no method.
        let uses_psci =
            node.node.property("enable-method").is_none_or(|method| method == b"psci\0");
        node.ensure(uses_psci, "enable-method must be psci")?;
        let mpidr = node.require(node.number("reg")?, "reg")?;
        let mpidr = u32::try_from(mpidr).ok().filter(|&mpidr| mpidr <= MAX_MPIDR);
        Ok(Self {
            mpidr: mpidr
                .ok_or_else(|| node.bad(format_args!("reg must be at most {MAX_MPIDR:#x}")))?,
            hints: [node.u32(HINTS[0])?, node.u32(HINTS[1])?],
            frequencies: frequencies.of(node)?,
        })
    }

    fn write(&self, node: &mut Node) {
        node.set_str("device_type", "cpu").set_str("compatible", "arm,armv8");
        node.set_str("enable-method", "psci").set_u32("reg", self.mpidr);
        let optional =
            HINTS.into_iter().zip(self.hints).chain([(Frequencies::NAME, self.frequencies)]);
        for (name, value) in optional {
            if let Some(value) = value {
                node.set_u32(name, value);
            }
        }
    }
}
