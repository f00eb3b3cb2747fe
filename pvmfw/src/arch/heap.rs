//! The allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use buddy_system_allocator::Heap;
use spin::mutex::SpinMutex;

use crate::failure;

/// A buddy allocator, for blocks of up to 1 MiB.
struct Allocator(SpinMutex<Heap<21>>);

#[global_allocator]
static ALLOCATOR: Allocator = Allocator(SpinMutex::new(Heap::new()));

/// # Safety
///
/// Call it once, with the MMU on.
pub unsafe fn init() {
    // SAFETY: The range is mapped, and nothing else uses it.
    unsafe {
        ALLOCATOR.0.lock().add_to_heap(linker::HEAP.start as usize, linker::HEAP.end as usize)
    }
}

// SAFETY: `Heap` hands out blocks that fit their layout and do not overlap, and the lock guards it.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match self.0.lock().alloc(layout) {
            Ok(block) => block.as_ptr(),
            Err(()) => {
                failure::fault(format_args!("the heap has no room for {} bytes", layout.size()))
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: The caller gives back a block that `alloc` returned for this layout.
        unsafe { self.0.lock().dealloc(NonNull::new_unchecked(block), layout) }
    }
}
