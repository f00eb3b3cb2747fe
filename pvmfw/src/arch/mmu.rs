//! The identity map: 4 KiB pages, three levels, 512 GiB.
//!
//! No page is both writable and executable, and SCTLR.WXN holds the CPU to that. The page under
//! each stack is not mapped while that stack is in use. A mapping is only ever added, never changed, so break-before-make
//! cannot be violated. The tables come from a pool of their own, which the wipe spares until the
//! MMU is off.

use core::arch::asm;
use core::ops::Range;
use core::ptr::{self, NonNull};

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{ID_AA64MMFR0_EL1, Readable};
use aarch64_paging::descriptor::{El1Attributes as Attributes, PhysicalAddress};
use aarch64_paging::paging::{Constraints, El1And0, MemoryRegion, PageTable, Translation, VaRange};
use aarch64_paging::{MapError, Mapping};
use linker::{
    BOUNCE, DATA, FAULT_STACK, IMAGE, LARGE_STACK, PAGE_SIZE, PAGE_TABLES, SCRATCH, STACK,
};
use pvmfw_core::Platform;

use super::{SCTLR_OFF, image};
use crate::failure;

const ROOT_LEVEL: usize = 1;

/// Index 0 is Device-nGnRE, and index 1 is write-back memory.
const MAIR: u64 = 0xff << 8 | 0x04;

/// TTBR0 covers 39 bits, walked through the inner-shareable write-back cache. TTBR1 is off.
const TCR: u64 = {
    let size = 64 - linker::ADDRESS_LIMIT.ilog2() as u64;
    let (cached_walks, no_ttbr1, ttbr1_4k) = (3 << 12 | 1 << 10 | 1 << 8, 1 << 23, 2 << 30);
    size | cached_walks | size << 16 | no_ttbr1 | ttbr1_4k
};
const TCR_IPS_SHIFT: u32 = 32;
const IPS_40_BITS: u64 = 2;

/// The MMU, both caches, the stack alignment check, and write-implies-never-execute.
const SCTLR_ON: u64 = SCTLR_OFF | 1 << 0 | 1 << 2 | 1 << 3 | 1 << 12 | 1 << 19;

const MAPPED: Attributes = Attributes::VALID.union(Attributes::ACCESSED).union(Attributes::UXN);
const MEMORY: Attributes =
    MAPPED.union(Attributes::ATTRIBUTE_INDEX_1).union(Attributes::INNER_SHAREABLE);
const CODE: Attributes = MEMORY.union(Attributes::READ_ONLY);
const CONSTANT: Attributes = CODE.union(Attributes::PXN);
const WRITABLE: Attributes = MEMORY.union(Attributes::PXN);
const DEVICE: Attributes = MAPPED.union(Attributes::ATTRIBUTE_INDEX_0).union(Attributes::PXN);

pub struct Mmu(Mapping<Pool, El1And0>);

impl Mmu {
    /// Maps the firmware and its console, and turns the MMU and the caches on.
    ///
    /// # Safety
    ///
    /// Call it once, with the MMU off and the pool of tables zeroed. The result must not be
    /// dropped.
    pub unsafe fn enable(platform: Platform) -> Result<Self, MapError> {
        let pool = Pool { next: PAGE_TABLES.start };
        let mut mmu =
            Self(Mapping::with_asid_and_va_range(pool, 0, ROOT_LEVEL, El1And0, VaRange::Lower));
        for (range, attributes) in [
            (IMAGE.start..image::code_end(), CODE),
            (image::code_end()..image::config_address(), CONSTANT),
            (image::config_address()..IMAGE.end, WRITABLE),
            (LARGE_STACK.start..BOUNCE.end, WRITABLE),
            (FAULT_STACK, WRITABLE),
            (STACK, WRITABLE),
            (DATA.start..SCRATCH.end, WRITABLE),
            (platform.console()..platform.console() + 1, DEVICE),
        ] {
            mmu.map(range, attributes)?;
        }
        // SAFETY: The tables map all of the firmware at the addresses that it has now.
        unsafe { switch_on(mmu.0.root_address().0 as u64) };
        mmu.0.mark_active();
        Ok(mmu)
    }

    /// Maps the pages around `range` as memory that can be written and never run.
    pub fn map_memory(&mut self, range: Range<u64>) -> Result<(), MapError> {
        self.map_live(range, WRITABLE)
    }

    /// Maps the pages around `range` as a device. It fails where one is mapped as memory.
    pub fn map_device(&mut self, range: Range<u64>) -> Result<(), MapError> {
        self.map_live(range, DEVICE)
    }

    fn map_live(&mut self, range: Range<u64>, attributes: Attributes) -> Result<(), MapError> {
        self.map(range, attributes)?;
        // The new entries count from here on.
        barrier::dsb(barrier::ISH);
        barrier::isb(barrier::SY);
        Ok(())
    }

    fn map(&mut self, range: Range<u64>, attributes: Attributes) -> Result<(), MapError> {
        let pages = MemoryRegion::new(range.start as usize, range.end as usize);
        self.0.map_range(&pages, PhysicalAddress(pages.start().0), attributes, Constraints::empty())
    }
}

/// # Safety
///
/// `root` must map the running code, the stack and all data at their present addresses.
unsafe fn switch_on(root: u64) {
    let address_bits = ID_AA64MMFR0_EL1.read(ID_AA64MMFR0_EL1::PARange);
    let tcr = TCR | address_bits.min(IPS_40_BITS) << TCR_IPS_SHIFT;

    // SAFETY: The caller vouches for the tables. What was written so far went past the caches, so
    // any line that covers it is dropped first; nothing is written between that and the switch.
    unsafe {
        asm!(
            "bl flush_range",
            "msr mair_el1, x9",
            "msr tcr_el1, x10",
            "msr ttbr0_el1, x11",
            "isb",
            "tlbi vmalle1",
            "ic iallu",
            "dsb nsh",
            "isb",
            "msr sctlr_el1, x12",
            "isb",
            inout("x0") FAULT_STACK.start => _,
            in("x1") PAGE_TABLES.end,
            out("x2") _,
            out("x3") _,
            in("x9") MAIR,
            in("x10") tcr,
            in("x11") root,
            in("x12") SCTLR_ON,
            out("lr") _,
            options(nostack),
        );
    }
}

/// Hands out the zeroed pages of `PAGE_TABLES`, each once.
struct Pool {
    next: u64,
}

impl Translation<Attributes> for Pool {
    fn allocate_table(&mut self) -> (NonNull<PageTable<Attributes>>, PhysicalAddress) {
        if self.next == PAGE_TABLES.end {
            failure::fault(format_args!("no page table is left"));
        }
        let table = PhysicalAddress(self.next as usize);
        self.next += PAGE_SIZE;
        (self.physical_to_virtual(table), table)
    }

    /// Nothing is ever unmapped, so no table comes back.
    unsafe fn deallocate_table(&mut self, _: NonNull<PageTable<Attributes>>) {}

    fn physical_to_virtual(&self, address: PhysicalAddress) -> NonNull<PageTable<Attributes>> {
        // SAFETY: Every table comes from the pool, which is not at address 0.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(address.0)) }
    }
}
