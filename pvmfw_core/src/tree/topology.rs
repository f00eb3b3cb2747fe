//! `/cpus/cpu-map`: sockets of clusters of cores of threads, of which any level may be left out.

use alloc::format;
use alloc::vec::Vec;

use dtbo_apply::Node;

use super::{Claim, phandle};
use crate::Refusal;

const LEVELS: [&str; 4] = ["socket", "cluster", "core", "thread"];

/// One level of the map. Each group has a member and no CPU is named twice, which bounds the size.
pub(super) enum Topology {
    /// The members, each with its level and its number.
    Group(Vec<(&'static str, u32, Topology)>),
    /// An index into the CPUs.
    Cpu(usize),
}

impl Topology {
    /// `cpus` has the host's phandle of each CPU.
    pub fn read(map: &Claim<'_, '_>, mut cpus: Vec<Option<u32>>) -> Result<Self, Refusal> {
        Self::read_group(map, &LEVELS, &mut cpus)
    }

    fn read_group(
        group: &Claim<'_, '_>,
        levels: &[&'static str],
        unused: &mut [Option<u32>],
    ) -> Result<Self, Refusal> {
        let mut members = Vec::new();
        for member in group.children() {
            let name = format!("{}", member.node);
            let mut below = levels.iter();
            let parsed = below.find_map(|&level| {
                let number: u32 = name.strip_prefix(level)?.parse().ok()?;
                (name == format!("{level}{number}")).then_some((level, number))
            });
            let (level, number) = parsed.ok_or_else(|| {
                member.bad(format_args!(
                    "names must descend through socketN, clusterN, coreN and threadN"
                ))
            })?;
            let inner = match member.u32("cpu")? {
                Some(theirs) => {
                    let found =
                        unused.iter_mut().enumerate().find(|(_, cpu)| **cpu == Some(theirs));
                    let (index, cpu) = found
                        .ok_or_else(|| member.bad(format_args!("cpu must name a CPU, once")))?;
                    *cpu = None;
                    Self::Cpu(index)
                }
                None => Self::read_group(&member, below.as_slice(), unused)?,
            };
            members.reserve_exact(1);
            members.push((level, number, inner));
        }
        group.ensure(!members.is_empty(), "there is neither a cpu nor a member")?;
        Ok(Self::Group(members))
    }

    pub fn write(&self, node: &mut Node) {
        match self {
            Self::Cpu(index) => _ = node.set_u32("cpu", phandle::cpu(*index)),
            Self::Group(members) => {
                for (level, number, inner) in members {
                    inner.write(node.ensure_child(&format!("{level}{number}")));
                }
            }
        }
    }
}
