//! The memory that the guest will own: its RAM, and the pages of its handover.

use core::cell::RefCell;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::{fmt, slice};

use linker::{ADDRESS_LIMIT, HANDOVER, RAM_START};

use super::cache;
use super::mmu::Mmu;

/// The only way to that memory. There is one, so a borrow of it stands for a borrow of the bytes.
/// The live tables must outlast it, since a refusal drops it and goes on running.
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
        Self(RefCell::new(ManuallyDrop::new(mmu)))
    }

    pub fn read(&self, range: Range<u64>) -> Result<&[u8], Unreachable> {
        let (start, size) = self.map(&range)?;
        // SAFETY: The range is mapped and holds no Rust value. We write to it only through
        // `&mut self`, and the hypervisor keeps the host away from a page once it is touched.
        Ok(unsafe { slice::from_raw_parts(start, size) })
    }

    /// Writes `bytes`, clears the rest of `range`, and sees all of it through to memory.
    pub fn fill(&mut self, range: Range<u64>, bytes: &[u8]) -> Result<(), Unreachable> {
        let (start, size) = self.map(&range)?;
        // SAFETY: As in `read`, and `&mut self` has ended every borrow that it gave out.
        let target = unsafe { slice::from_raw_parts_mut(start, size) };
        let (head, tail) =
            target.split_at_mut_checked(bytes.len()).ok_or(Unreachable(range.clone()))?;
        head.copy_from_slice(bytes);
        tail.fill(0);
        cache::flush(range);
        Ok(())
    }

    fn map(&self, range: &Range<u64>) -> Result<(*mut u8, usize), Unreachable> {
        let is_in = |area: Range<u64>| area.start <= range.start && range.end <= area.end;
        let is_mapped = !range.is_empty()
            && (is_in(HANDOVER)
                || is_in(RAM_START..ADDRESS_LIMIT)
                    && self.0.borrow_mut().map_memory(range.clone()).is_ok());
        let parts = || (range.start as *mut u8, (range.end - range.start) as usize);
        is_mapped.then(parts).ok_or_else(|| Unreachable(range.clone()))
    }
}
