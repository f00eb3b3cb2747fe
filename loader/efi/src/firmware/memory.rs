//! A stage's heap, stack and large buffers. A stage leaves no secret behind, because its heap and
//! its stack are wiped whole: no code has to keep track of its copies.

use alloc::vec;
use core::alloc::{GlobalAlloc, Layout};
use core::arch::asm;
use core::ops::Range;
use core::{ptr, slice};

use loader_core::avb_ops::IoError;
use loader_core::buffer::{BufferKind, Origin};
use loader_core::{Result, fault};
use uefi::allocator::Allocator;
use uefi::boot::{self, AllocateType, MemoryType, PAGE_SIZE};

use crate::image_loading;

/// Twice the stack that UEFI promises an application.
const STACK_SIZE: usize = 256 << 10;

/// UEFI's allocator, but each block is zeroed as it is freed.
struct WipingAllocator;

#[global_allocator]
static HEAP: WipingAllocator = WipingAllocator;

// SAFETY: It is the firmware's allocator, with one more write to a block that is being given up.
unsafe impl GlobalAlloc for WipingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller's promises are passed on.
        unsafe { Allocator.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: The block is ours until it is passed on.
        unsafe {
            zero(block, layout.size());
            Allocator.dealloc(block, layout);
        }
    }
}

/// # Safety
///
/// The bytes must be writable.
unsafe fn zero(start: *mut u8, size: usize) {
    // SAFETY: The caller vouches for them.
    unsafe { start.write_bytes(0, size) };
    // Cleaning the cache also keeps the compiler from dropping the write.
    clean_cache(start.expose_provenance() as u64..(start.addr() + size) as u64);
}

pub(super) fn wipe(bytes: &mut [u8]) {
    // SAFETY: They are ours to write.
    unsafe { zero(bytes.as_mut_ptr(), bytes.len()) }
}

/// Cleans mapped addresses to the point of coherency, for code that runs with its caches off.
pub(super) fn clean_cache(range: Range<u64>) {
    let cache_type: u64;
    // SAFETY: Reading this register has no effect.
    unsafe { asm!("mrs {}, ctr_el0", out(reg) cache_type, options(nomem, nostack)) };
    let line = 4 << (cache_type >> 16 & 0xf);
    for address in (range.start & !(line - 1)..range.end).step_by(line as usize) {
        // SAFETY: Cleaning a line changes no content.
        unsafe { asm!("dc cvac, {}", in(reg) address, options(nostack)) };
    }
    // SAFETY: A barrier changes no content.
    unsafe { asm!("dsb sy", options(nostack)) };
}

/// Runs `work` on a stack of its own, which is then wiped, as are the registers that it may have
/// left something in.
pub fn on_wiped_stack<T>(work: impl FnOnce() -> T) -> T {
    extern "C" fn enter(call: &mut &mut dyn FnMut()) {
        call();
    }
    let (mut work, mut result) = (Some(work), None);
    let mut call: &mut dyn FnMut() = &mut || result = work.take().map(|work| work());
    let mut stack = vec![0_u128; STACK_SIZE / size_of::<u128>()];
    // SAFETY: The new stack is aligned and ours, `enter` keeps x20 and the low halves of v8 to v15,
    // and all else that is written here is declared as clobbered.
    unsafe {
        asm!(
            "mov x20, sp",
            "mov sp, x1",
            "bl {enter}",
            "mov sp, x20",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17",
            r"mov x\n, xzr",
            ".endr",
            ".irp n, 0,1,2,3,4,5,6,7,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            r"movi v\n\().2d, #0",
            ".endr",
            ".irp n, 8,9,10,11,12,13,14,15",
            r"fmov d\n, d\n",
            ".endr",
            enter = sym enter,
            in("x0") &raw mut call,
            in("x1") stack.as_mut_ptr_range().end,
            out("x20") _,
            clobber_abi("C"),
        );
    }
    drop(stack);
    result.expect("the work has run")
}

/// Allocates `size` bytes in pages that are never freed, and returns their address.
pub fn allocate(size: usize) -> Result<usize, IoError> {
    let pages = boot::allocate_pages(
        AllocateType::AnyPages,
        MemoryType::LOADER_DATA,
        size.div_ceil(PAGE_SIZE),
    );
    pages.map(|start| start.as_ptr().expose_provenance()).or(Err(IoError::OutOfMemory))
}

/// Gets one of the two large buffers. `held` comes in as the place of the other buffer, and goes
/// out as the place of this one.
pub fn buffer(kind: BufferKind, held: &mut Range<usize>) -> Result<(&'static mut [u8], Origin)> {
    // SAFETY: Every revision of the protocol starts so.
    let of_bl1 = unsafe { super::of_parent(&image_loading::GUID) };
    let protocol = of_bl1.or_else(|| super::instances(&image_loading::GUID).next());
    // SAFETY: What is installed under this GUID is such a protocol.
    let answer = protocol.map(|it| unsafe { image_loading::get_buffer(it, kind) });
    let origin = Origin::choose(kind, answer.unwrap_or(Err(IoError::Unsupported)), held)?;
    *held = match origin.clone() {
        Origin::Reserved(range) => range,
        Origin::Allocate(size) => {
            let no_room = fault!(
                BadBuffer,
                "there is no room for the {} buffer of {size} bytes",
                kind.name()
            );
            allocate(size).map(|start| start..start + size).or(Err(no_room))?
        }
    };
    // SAFETY: The memory is ours alone from now on, and RAM always holds some value.
    Ok((
        unsafe {
            slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(held.start), held.len())
        },
        origin,
    ))
}
