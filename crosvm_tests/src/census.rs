//! What a boot costs, as the plugin `testing/cache_model` counts it.

use std::collections::BTreeMap;

use crate::{Outcome, Vm, anatomy};

const CONSOLE: u64 = pvmfw_core::Platform::QemuVirt.console();

/// The plugin's counts for one boot, up to the jump or the reset.
#[derive(Debug)]
pub struct Census(BTreeMap<String, BTreeMap<u64, u64>>);

impl Census {
    /// Runs the boot.
    pub fn take(vm: Vm) -> (Self, Outcome) {
        let (outcome, report) = vm.run_with_plugin("census=");
        let mut kinds = BTreeMap::<_, BTreeMap<_, _>>::new();
        for line in report.lines() {
            let [kind, key, value] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            kinds
                .entry(kind.into())
                .or_default()
                .insert(key.parse().unwrap(), value.parse().unwrap());
        }
        (Self(kinds), outcome)
    }

    fn rows(&self, kind: &str) -> impl Iterator<Item = (u64, u64)> {
        self.0.get(kind).into_iter().flatten().map(|(&key, &value)| (key, value))
    }

    /// The instructions that ran in each function, without those of its callees.
    pub fn by_function(&self) -> BTreeMap<&'static str, u64> {
        let mut all = BTreeMap::new();
        for (address, count) in self.rows("run") {
            *all.entry(anatomy::function_at(address)).or_default() += count;
        }
        all
    }

    /// How many different instructions ran.
    pub fn distinct_instructions(&self) -> u64 {
        self.rows("run").count() as u64
    }

    /// The instructions of the last call of the one function that ran and has all of `parts` in its
    /// name, with those of its callees.
    #[track_caller]
    pub fn cost_of(&self, parts: &[&str]) -> u64 {
        let is_it = |address| parts.iter().all(|part| anatomy::function_at(address).contains(part));
        let found: Vec<_> = self.rows("cost").filter(|row| is_it(row.0)).collect();
        assert_eq!(found.len(), 1, "{parts:?}");
        found[0].1
    }

    /// The address of each page that was touched.
    pub fn pages(&self) -> impl Iterator<Item = u64> {
        self.rows("page").map(|row| row.0)
    }

    /// The bytes that were written to QEMU's console.
    pub fn console_bytes(&self) -> u64 {
        self.rows("device").filter(|row| row.0 == CONSOLE).map(|row| row.1).sum()
    }

    /// The accesses to all other devices, which are on the PCI bus.
    pub fn bus_accesses(&self) -> u64 {
        self.rows("device").filter(|row| row.0 != CONSOLE).map(|row| row.1).sum()
    }

    /// The calls of the hypervisor.
    pub fn hypercalls(&self) -> u64 {
        self.rows("call").map(|row| row.1).sum()
    }
}
