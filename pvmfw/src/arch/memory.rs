//! Access to all memory that holds no Rust value: RAM, the guest's pages, bounce buffers and
//! devices.

use core::arch::asm;
use core::cell::RefCell;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::{fmt, slice};

use aarch64_paging::MapError;
use linker::{
    ADDRESS_LIMIT, BOUNCE, GUEST_PAGES, HEAP, IMAGE, LARGE_STACK, PAGE_SIZE, RAM_START, STACK,
};
use zerocopy::IntoBytes;

use super::mmu::Mmu;
use super::{Bounce, Registers, cache};

/// The only access to that memory. There is one `Memory`, so a borrow of it stands for a borrow of
/// the bytes. It never drops the page tables, since a refusal drops it and goes on running.
pub struct Memory(RefCell<ManuallyDrop<Mmu>>);

/// A range that is not the guest's, or that cannot be mapped.
pub struct Unreachable(Range<u64>);

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}..{:#x} cannot be mapped", self.0.start, self.0.end)
    }
}

impl Memory {
    pub(super) fn new(mmu: Mmu) -> Self {
        [STACK, HEAP].iter().for_each(claim);
        Self(RefCell::new(ManuallyDrop::new(mmu)))
    }

    /// Runs `work` on [`LARGE_STACK`]. It must not use this `Memory`, which would fail.
    pub fn on_large_stack(&self, mut work: &mut dyn FnMut()) -> Result<(), Unreachable> {
        extern "C" fn call(work: &mut &mut dyn FnMut()) {
            work();
        }
        let _only_user = self.0.try_borrow_mut().or(Err(Unreachable(LARGE_STACK)))?;
        claim(&LARGE_STACK);
        // SAFETY: The range is mapped, and nothing else reaches it: `fill` needs `&mut self`, and
        // the borrow keeps a second call out. The callee preserves x20, and cannot unwind.
        unsafe {
            asm!(
                "mov x20, sp",
                "mov sp, {top}",
                "bl {call}",
                "mov sp, x20",
                top = in(reg) LARGE_STACK.end,
                call = sym call,
                in("x0") &raw mut work,
                out("x20") _,
                clobber_abi("C"),
            );
        }
        Ok(())
    }

    pub fn read(&self, range: Range<u64>) -> Result<&[u8], Unreachable> {
        let (start, size) = self.map(&range, BOUNCE)?;
        // SAFETY: The range is mapped and holds no Rust value. We write to it only through
        // `&mut self`, and the hypervisor keeps the host away from a page once it is touched.
        Ok(unsafe { slice::from_raw_parts(start, size) })
    }

    /// Writes `bytes`, clears the rest of `range`, and flushes all of it from the caches.
    pub fn fill(&mut self, range: Range<u64>, bytes: &[u8]) -> Result<(), Unreachable> {
        let (start, size) = self.map(&range, GUEST_PAGES.start..BOUNCE.end)?;
        // SAFETY: As in `read`, and `&mut self` has ended every borrow that it gave out.
        let target = unsafe { slice::from_raw_parts_mut(start, size) };
        let tail = bytes.write_to_prefix(target).ok().and_then(|()| target.get_mut(bytes.len()..));
        let tail = tail.ok_or(Unreachable(range.clone()))?;
        tail.fill(0);
        cache::flush(range);
        Ok(())
    }

    /// Maps bounce buffers at `start`, which is in scratch, or in a pool that is clear of the
    /// verified guest and the tree.
    pub fn bounce_buffers(&self, start: u64) -> Result<Bounce, Unreachable> {
        self.map(&(start..start.saturating_add(Bounce::SIZE)), BOUNCE).map(|_| Bounce(start))
    }

    pub fn registers(&self, range: Range<u64>) -> Result<Registers, Unreachable> {
        let is_clear =
            range.end <= IMAGE.start || (RAM_START <= range.start && range.end <= ADDRESS_LIMIT);
        if !is_clear || range.is_empty() || !self.add(Mmu::map_device, &range) {
            return Err(Unreachable(range));
        }
        Ok(Registers(range))
    }

    fn add(
        &self,
        map: fn(&mut Mmu, Range<u64>) -> Result<(), MapError>,
        range: &Range<u64>,
    ) -> bool {
        self.0.try_borrow_mut().is_ok_and(|mut mmu| map(&mut mmu, range.clone()).is_ok())
    }

    /// Maps `range`, which must lie in RAM or in `own`, a part of scratch.
    fn map(&self, range: &Range<u64>, own: Range<u64>) -> Result<(*mut u8, usize), Unreachable> {
        let is_in = |area: Range<u64>| area.start <= range.start && range.end <= area.end;
        let is_mapped = !range.is_empty()
            && (is_in(own) || is_in(RAM_START..ADDRESS_LIMIT))
            && self.add(Mmu::map_memory, range);
        if !is_mapped {
            return Err(Unreachable(range.clone()));
        }
        claim(range);
        Ok((range.start as *mut u8, (range.end - range.start) as usize))
    }
}

/// Makes sure that each mapped page of `range` is memory, which the hypervisor then keeps from the
/// host.
///
/// Where there is no MMIO guard, a host could leave a hole and emulate the accesses to it, with
/// other bytes each time. A load of a pair cannot be emulated, so it faults instead.
fn claim(range: &Range<u64>) {
    for page in (range.start & !(PAGE_SIZE - 1)..range.end).step_by(PAGE_SIZE as usize) {
        // SAFETY: The load changes nothing, and its values are discarded. A fault is a refusal.
        unsafe {
            asm!("ldp {}, {}, [{}]", out(reg) _, out(reg) _, in(reg) page, options(nostack, preserves_flags))
        };
    }
}
