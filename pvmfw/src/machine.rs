//! The VM, as the boot logic sees it and as the guest is left with it.

use core::convert::Infallible;
use core::fmt;
use core::ops::Range;

use hypercalls::{Hypervisor, Kind};
use pvmfw_core::{DiskVisitor, Machine, PciBus, Plan, Platform, Reason, Refusal};

use crate::arch::{self, Bounce, Cpu, Memory, Registers};
use crate::console::say;
use crate::disk;

pub struct Vm {
    platform: Platform,
    memory: Memory,
    hypervisor: Hypervisor<'static>,
}

impl Vm {
    /// Nothing may be printed before this: under an MMIO guard the console faults until it is
    /// mapped.
    pub fn open(platform: Platform, mut memory: Memory) -> Result<Self, Refusal> {
        let hypervisor = Hypervisor::detect(&Cpu).map_err(internal)?;
        hypervisor.map_device(platform.console()..platform.console() + 1).map_err(internal)?;
        // The host may be shown these, and the loader may have left anything there.
        memory.fill(linker::BOUNCE, &[]).map_err(internal)?;
        Ok(Self { platform, memory, hypervisor })
    }

    pub fn hypervisor(&self) -> Kind {
        self.hypervisor.kind()
    }

    /// Lets the firmware reach a device's registers, until it leaves.
    pub fn map_device(&self, range: Range<u64>) -> Result<Registers, Refusal> {
        let registers = self.memory.registers(range.clone()).map_err(internal)?;
        self.hypervisor.map_device(range).map_err(internal)?;
        Ok(registers)
    }

    /// Memory that the host's devices can reach, until the firmware leaves.
    pub fn bounce_buffers(&self, pool: Option<Range<u64>>) -> Result<Bounce, Refusal> {
        let hypervisor = &self.hypervisor;
        let start = if hypervisor.kind() == Kind::Gunyah {
            // It has no call to share, so the host sees the pool and nothing else.
            let pool = pool.filter(|pool| pool.end - pool.start >= Bounce::SIZE);
            pool.ok_or_else(|| internal("a disk needs a bounce buffer pool with a fixed address"))?
                .start
        } else {
            linker::BOUNCE.start
        };
        let bounce = self.memory.bounce_buffers(start).map_err(internal)?;
        if hypervisor.can_share() {
            let end = start + Bounce::SIZE.next_multiple_of(hypervisor.granule());
            hypervisor.share(start..end).map_err(internal)?;
        }
        Ok(bounce)
    }

    /// Carries out the plan, and returns only if that fails.
    pub fn enter(mut self, plan: &Plan<'_>) -> Result<Infallible, Refusal> {
        for range in &plan.zero {
            self.memory.fill(range.clone(), &[]).map_err(internal)?;
        }
        let tree = plan.tree_address..plan.tree_address + plan.tree.len() as u64;
        self.memory.fill(tree, &plan.tree).map_err(internal)?;
        self.memory.fill(plan.handover_pages.clone(), &plan.handover).map_err(internal)?;

        for (page, blob) in &plan.blobs {
            self.memory.fill(page.clone(), blob).map_err(internal)?;
        }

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

    fn visit_disks(&self, bus: &PciBus, visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
        disk::visit_all(self, bus, visit)
    }

    fn can_assign_devices(&self) -> bool {
        self.hypervisor.has_tokens()
    }

    fn mmio_token(&self, address: u64) -> Option<u64> {
        self.hypervisor.mmio_token(address)
    }

    fn dma_token(&self, pviommu: u32, stream: u32) -> Option<(u64, u64)> {
        self.hypervisor.dma_token(pviommu, stream)
    }
}

pub fn internal(error: impl fmt::Display) -> Refusal {
    Refusal::new(Reason::InternalError, format_args!("{error}"))
}
