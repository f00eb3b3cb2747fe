//! The VM, as the boot logic sees it.

use core::fmt;
use core::ops::Range;

use pvmfw_core::{Cause, DiskVisitor, Machine, PciBus, Refusal};

use crate::arch::Cpu;
use crate::console::say;
use crate::disk;
use crate::vm::{Vm, internal, unmappable};

impl Machine for Vm {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        self.memory.read(range).map_err(unmappable)
    }

    fn with_large_stack(&self, work: &mut dyn FnMut()) -> Result<(), Refusal> {
        self.memory.on_large_stack(work).map_err(unmappable)
    }

    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        hypercalls::fill_entropy(&Cpu, bytes).map_err(|error| internal(Cause::NoEntropy, &error))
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
