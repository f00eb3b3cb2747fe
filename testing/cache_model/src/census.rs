//! Counts what a boot costs: its instructions by address, and each thing that would leave the VM
//! under a hypervisor.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::ops::Range;

use linker::{IMAGE, PAGE_SIZE};
use smccc::psci::PSCI_SYSTEM_RESET;

use crate::instruction::Instruction;
use crate::plugin::{Follower, RAM};

const BL: u32 = 0b10_0101;
const BLR: u32 = 0xd63f_0000;
const REGISTER: u32 = 31 << 5;
const RET: u32 = 0xd65f_03c0;

pub struct Census {
    /// How often each instruction of the image ran.
    runs: Vec<u64>,
    /// The address of the instruction that is running.
    current: u64,
    total: u64,
    /// Whether that instruction is a call.
    is_calling: bool,
    /// Each function that has not returned, with the total at its entry.
    frames: Vec<(u64, u64)>,
    /// For each function's address, the instructions of its last call, with those of its callees.
    costs: BTreeMap<u64, u64>,
    /// Each page that was touched, with the address of the instruction that touched it first.
    pages: BTreeMap<u64, u64>,
    last_page: u64,
    devices: BTreeMap<u64, u64>,
    calls: BTreeMap<u64, u64>,
    /// The report's file, until the firmware has left.
    report: Option<String>,
}

impl Census {
    pub fn new(report: &str) -> Self {
        Self {
            runs: vec![0; (IMAGE.end - IMAGE.start) as usize / 4],
            current: 0,
            total: 0,
            is_calling: false,
            frames: Vec::new(),
            costs: BTreeMap::new(),
            pages: BTreeMap::new(),
            last_page: 0,
            devices: BTreeMap::new(),
            calls: BTreeMap::new(),
            report: Some(report.into()),
        }
    }

    fn touch(&mut self, address: u64) {
        let page = address & !(PAGE_SIZE - 1);
        if std::mem::replace(&mut self.last_page, page) != page {
            self.pages.entry(page).or_insert(self.current);
        }
    }

    fn leave(&mut self) {
        let Some(path) = self.report.take() else { return };
        let runs = (IMAGE.start..).step_by(4).zip(self.runs.iter().copied());
        let runs = runs.filter(|&(_, count)| count > 0).collect();
        let mut text = String::new();
        for (kind, rows) in [
            ("run", &runs),
            ("cost", &self.costs),
            ("page", &self.pages),
            ("device", &self.devices),
            ("call", &self.calls),
        ] {
            rows.iter().for_each(|(key, value)| writeln!(text, "{kind} {key} {value}").unwrap());
        }
        fs::write(&path, text).unwrap_or_else(|error| panic!("{path}: {error}"));
    }
}

impl Follower for Census {
    fn wants_steps(&self) -> bool {
        true
    }

    fn step(&mut self, address: u64, word: u32) {
        let runs = &mut self.runs[(address - IMAGE.start) as usize / 4];
        (*runs, self.current) = (*runs + 1, address);
        if *runs == 1 {
            self.touch(address);
        }
        let is_call = word >> 26 == BL || word & !REGISTER == BLR;
        if std::mem::replace(&mut self.is_calling, is_call) {
            self.frames.push((address, self.total));
        }
        self.total += 1;
        if word == RET
            && let Some((function, start)) = self.frames.pop()
        {
            self.costs.insert(function, self.total - start);
        }
    }

    fn access(&mut self, range: Range<u64>, _: bool) {
        if RAM.contains(&range.start) {
            self.touch(range.start);
            self.touch(range.end - 1);
        } else {
            *self.devices.entry(range.start).or_default() += 1;
        }
    }

    fn execute(&mut self, instruction: Instruction, read: &dyn Fn(usize) -> u64) {
        match instruction {
            // Maintenance by address faults on a missing page, as a load does.
            Instruction::FlushLine(register) => self.touch(read(register)),
            Instruction::Hypercall if read(0) == PSCI_SYSTEM_RESET.into() => self.leave(),
            Instruction::Hypercall => *self.calls.entry(read(0)).or_default() += 1,
            Instruction::Jump => self.leave(),
            _ => {}
        }
    }
}
