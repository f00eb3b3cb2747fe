//! The CPUs' frequency tables. crosvm writes one for each CPU; equal ones are kept once.

use alloc::format;
use alloc::vec::Vec;

use dtbo_apply::Node;

use super::{Claim, MAX_CPUS, phandle};
use crate::Refusal;

const MAX_TABLES: usize = 16;
const MAX_STEPS: usize = 64;

#[derive(Default)]
pub(super) struct Frequencies {
    /// The tables that differ, each with its frequencies in hertz.
    tables: Vec<Vec<u64>>,
    /// The host's phandle of each table, with the one that the guest's tree gives it.
    phandles: Vec<(u32, u32)>,
}

impl Frequencies {
    /// Both the `compatible` of a table, and the property by which a CPU names it.
    pub const NAME: &str = "operating-points-v2";

    /// Finds the tables under the root, under `/cpus` and under each CPU.
    pub fn read(root: &Claim<'_, '_>, cpus: &Claim<'_, '_>) -> Result<Self, Refusal> {
        let mut found = Self::default();
        found.add_children(root)?;
        found.add_children(cpus)?;
        cpus.children().try_for_each(|cpu| found.add_children(&cpu))?;
        Ok(found)
    }

    fn add_children(&mut self, parent: &Claim<'_, '_>) -> Result<(), Refusal> {
        for node in parent.children().filter(|node| node.lists("compatible", Self::NAME)) {
            let Some(theirs) = node.node.phandle() else { continue };
            let table = read_table(&node)?;
            let index = self.tables.iter().take_while(|other| **other != table).count();
            if index == self.tables.len() {
                self.tables.push(table);
            }
            if index >= MAX_TABLES || self.phandles.len() == MAX_CPUS {
                return Err(node.bad(format_args!(
                    "there are more than {MAX_CPUS} frequency tables, or {MAX_TABLES} that differ"
                )));
            }
            self.phandles.push((theirs, phandle::frequency_table(index)));
        }
        Ok(())
    }

    /// Our phandle of the table that `cpu` names.
    pub fn of(&self, cpu: &Claim<'_, '_>) -> Result<Option<u32>, Refusal> {
        let Some(theirs) = cpu.u32(Self::NAME)? else { return Ok(None) };
        let pair = self.phandles.iter().find(|pair| pair.0 == theirs);
        Ok(Some(cpu.require(pair, "the table that operating-points-v2 names")?.1))
    }

    pub fn write(&self, root: &mut Node) {
        for (index, table) in self.tables.iter().enumerate() {
            let node =
                root.ensure_child(&format!("opp-table-{index}")).set_str("compatible", Self::NAME);
            node.set_u32("phandle", phandle::frequency_table(index));
            for (step, &hertz) in table.iter().enumerate() {
                node.ensure_child(&format!("opp{step}")).set_u64s("opp-hz", &[hertz]);
            }
        }
    }
}

fn read_table(node: &Claim<'_, '_>) -> Result<Vec<u64>, Refusal> {
    let mut table = Vec::new();
    for step in node.children() {
        if table.len() == MAX_STEPS {
            return Err(node.bad(format_args!("there are more than {MAX_STEPS} frequencies")));
        }
        table.push(step.require(step.number("opp-hz")?, "opp-hz")?);
    }
    Ok(table)
}
