//! The VM, from its first hypercall to the jump into the guest.

use core::convert::Infallible;
use core::fmt;
use core::ops::Range;

use hypercalls::Hypervisor;
use pvmfw_core::{Cause, Plan, Platform, Reason, Refusal};

use crate::arch::{self, Bounce, Cpu, Memory, Registers, Unreachable};

pub struct Vm {
    platform: Platform,
    pub memory: Memory,
    pub hypervisor: Hypervisor<'static>,
}

impl Vm {
    /// Detects the hypervisor, and opens the console. Nothing may be printed before this: under an
    /// MMIO guard the console faults until it is mapped.
    pub fn open(platform: Platform, mut memory: Memory) -> Result<Self, Refusal> {
        let hypervisor = Hypervisor::detect(&Cpu).map_err(hypercall_failed)?;
        hypervisor
            .map_device(platform.console()..platform.console() + 1)
            .map_err(hypercall_failed)?;
        // The host may be shown the bounce buffers, and the loader may have left anything there.
        memory.fill(linker::BOUNCE, &[]).map_err(unmappable)?;
        Ok(Self { platform, memory, hypervisor })
    }

    /// Lets the firmware reach a device's registers, until the guest starts.
    pub fn map_device(&self, range: Range<u64>) -> Result<Registers, Refusal> {
        let registers = self.memory.registers(range.clone()).map_err(unmappable)?;
        self.hypervisor.map_device(range).map_err(hypercall_failed)?;
        Ok(registers)
    }

    /// Memory that the host's devices can reach, until the guest starts.
    pub fn bounce_buffers(&self, pool: Option<Range<u64>>) -> Result<Bounce, Refusal> {
        let start = self.hypervisor.bounce_buffers(Bounce::SIZE, linker::BOUNCE, pool);
        self.memory.bounce_buffers(start.map_err(hypercall_failed)?).map_err(unmappable)
    }

    /// Carries out the plan, and returns only if that fails.
    pub fn enter(mut self, plan: &Plan<'_>) -> Result<Infallible, Refusal> {
        for range in &plan.zero {
            self.memory.fill(range.clone(), &[]).map_err(unmappable)?;
        }
        let tree = plan.tree_address..plan.tree_address + plan.tree.len() as u64;
        self.memory.fill(tree, &plan.tree).map_err(unmappable)?;
        self.memory.fill(plan.handover_pages.clone(), &plan.handover).map_err(unmappable)?;

        for (page, blob) in &plan.blobs {
            self.memory.fill(page.clone(), blob).map_err(unmappable)?;
        }

        // Nothing is printed after this.
        let keep = plan.keeps_console.then(|| self.platform.console());
        self.hypervisor.close(keep).map_err(hypercall_failed)?;
        arch::wipe_and_jump(plan)
    }
}

/// A refusal for which Android has only the reason "internal error".
pub fn internal(cause: Cause, error: &dyn fmt::Display) -> Refusal {
    Refusal::with_cause(Reason::InternalError, cause, format_args!("{error}"))
}

pub fn unmappable(error: Unreachable) -> Refusal {
    internal(Cause::FirmwareFault, &error)
}

fn hypercall_failed(error: hypercalls::Error) -> Refusal {
    internal(Cause::HypercallFailed, &error)
}
