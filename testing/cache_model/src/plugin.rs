//! Feeds the model with what the firmware does, and writes the report. The census may take the
//! model's place.

use std::fs;
use std::ops::Range;

use linker::{IMAGE, SCRATCH};
use smccc::psci::PSCI_SYSTEM_RESET;

use crate::census::Census;
use crate::instruction::Instruction;
use crate::model::{Model, Objection};

/// Where QEMU's `virt` machine has RAM and no device. Asking QEMU instead would abort it after a
/// store that moves a PCI device.
pub const RAM: Range<u64> = 1 << 30..1 << 38;

/// The addresses of the instructions that the plugin follows.
pub const CODE: Range<u64> = IMAGE;

/// What is told of the firmware's doings.
pub trait Follower: Send {
    /// Whether to call [`step`](Self::step), which slows QEMU down.
    fn wants_steps(&self) -> bool {
        false
    }

    /// Follows any instruction that is about to run.
    fn step(&mut self, _address: u64, _word: u32) {}

    /// Follows a load or a store. The firmware maps each address to itself.
    fn access(&mut self, range: Range<u64>, is_store: bool);

    /// Follows an instruction that is about to run. `read` gives a register's value.
    fn execute(&mut self, instruction: Instruction, read: &dyn Fn(usize) -> u64);
}

/// The follower that the plugin's arguments ask for.
pub fn follower(arguments: &[&str]) -> Option<Box<dyn Follower>> {
    let value = |name| arguments.iter().find_map(|argument| argument.strip_prefix(name));
    if let Some(report) = value("census=") {
        return Some(Box::new(Census::new(report)));
    }
    let model = Model::new(value("config=")?.parse().ok()?..SCRATCH.end);
    Some(Box::new(Caches { model, report: Some(value("report=")?.into()) }))
}

struct Caches {
    model: Model,
    /// The report's file, until the firmware has left. A guest may run its code again.
    report: Option<String>,
}

impl Follower for Caches {
    fn access(&mut self, range: Range<u64>, is_store: bool) {
        if RAM.contains(&range.start) {
            if is_store { self.model.store(range) } else { self.model.load(range) }
        }
    }

    fn execute(&mut self, instruction: Instruction, read: &dyn Fn(usize) -> u64) {
        match instruction {
            Instruction::FlushLine(register) => self.model.flush_line(read(register)),
            Instruction::DropCode => self.model.drop_code(),
            Instruction::DropTranslations => self.model.drop_translations(),
            Instruction::OtherMaintenance => self.model.object(Objection::Unknown, None),
            Instruction::LocalBarrier => self.model.local_barrier(),
            Instruction::FullBarrier => self.model.full_barrier(),
            Instruction::SetControl(register) => self.model.set_control(read(register)),
            Instruction::Hypercall if read(0) == PSCI_SYSTEM_RESET.into() => {
                self.leave("reset", Model::reset)
            }
            Instruction::Hypercall => {}
            Instruction::Jump => self.leave("jump", Model::jump),
        }
    }
}

impl Caches {
    fn leave(&mut self, way: &str, check: fn(&mut Model)) {
        if let Some(path) = self.report.take() {
            check(&mut self.model);
            let text = format!("{way}\n{}", self.model.report());
            fs::write(&path, text).unwrap_or_else(|error| panic!("{path}: {error}"));
        }
    }
}
