//! The VM, as the boot logic sees it and as the guest is left with it.

use core::convert::Infallible;
use core::fmt;
use core::ops::Range;

use hypercalls::{Hypervisor, Kind};
use pvmfw_core::{Machine, Plan, Platform, Reason, Refusal};

use crate::arch::{self, Cpu, Memory};
use crate::console::say;

pub struct Vm {
    platform: Platform,
    memory: Memory,
    hypervisor: Hypervisor<'static>,
}

impl Vm {
    /// Nothing may be printed before this: under an MMIO guard the console faults until it is mapped.
    pub fn open(platform: Platform, memory: Memory) -> Result<Self, Refusal> {
        let mut hypervisor = Hypervisor::detect(&Cpu).map_err(internal)?;
        hypervisor.map_device(platform.console()).map_err(internal)?;
        Ok(Self { platform, memory, hypervisor })
    }

    pub fn hypervisor(&self) -> Kind {
        self.hypervisor.kind()
    }

    /// Carries out the plan, and returns only if that fails.
    pub fn enter(mut self, plan: &Plan) -> Result<Infallible, Refusal> {
        for range in &plan.zero {
            self.memory.fill(range.clone(), &[]).map_err(internal)?;
        }
        let tree = plan.tree_address..plan.tree_address + plan.tree.len() as u64;
        self.memory.fill(tree, &plan.tree).map_err(internal)?;
        self.memory.fill(plan.handover_pages.clone(), &plan.handover).map_err(internal)?;

        // A debuggable guest keeps the console, for earlycon. Nothing is printed after this.
        let keep = plan.debuggable.then(|| self.platform.console());
        self.hypervisor.close(keep).map_err(internal)?;
        arch::wipe_and_jump(plan)
    }
}

impl Machine for Vm {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        self.memory.read(range).map_err(internal)
    }

    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        hypercalls::fill_entropy(&Cpu, bytes).map_err(internal)
    }

    fn granule(&self) -> u64 {
        self.hypervisor.granule()
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        say!("warning: {message}");
    }
}

fn internal(error: impl fmt::Display) -> Refusal {
    Refusal::new(Reason::InternalError, format_args!("{error}"))
}
