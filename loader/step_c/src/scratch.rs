//! A stack and a heap within the caller's scratch memory. Every copy of a secret is then in that
//! memory or in a register, so no code has to keep track of its copies.

use core::alloc::{GlobalAlloc, Layout};
use core::arch::naked_asm;
use core::panic::PanicInfo;
use core::ptr::{self, NonNull};

use buddy_system_allocator::Heap;

use crate::call;
use crate::header::{Bytes, Code, Failure};

/// Several times what the deepest tree and a P-384 chain take. No guard page lies below it.
const STACK_SIZE: usize = 256 << 10;

/// What the allocator and the panic handler need of the call that is under way.
struct Context<'a, 'b> {
    heap: Heap<32>,
    failure: &'a mut Failure<'b>,
}

/// The context, which lies on the scratch stack. It is null between calls.
static mut CONTEXT: *mut Context<'static, 'static> = ptr::null_mut();
/// The caller's stack pointer, below the registers that [`enter`] has saved.
static mut CALLER_STACK: usize = 0;

/// Runs `work` with its stack and its heap in `scratch`, and then clears the registers. If `work`
/// fails, panics or runs out of memory, `failure` says so.
///
/// # Safety
///
/// `scratch` must be writable and used by nothing else, and no other call may be under way.
pub unsafe fn run_in(
    scratch: Bytes,
    failure: &mut Failure<'_>,
    work: &mut dyn FnMut() -> call::Result<()>,
) {
    extern "C" fn start(body: &mut &mut dyn FnMut()) {
        body();
    }
    if scratch.size < 2 * STACK_SIZE {
        failure.set(Code::NoRoom, "the scratch memory has less than 512 KiB");
        return;
    }
    let first = scratch.data.expose_provenance();
    let stack = (first + STACK_SIZE) & !15;
    let mut body: &mut dyn FnMut() = &mut || {
        let mut context = Context { heap: Heap::new(), failure };
        // SAFETY: This memory lies above the stack, and is ours.
        unsafe { context.heap.add_to_heap(stack, first + scratch.size) };
        let context = &raw mut context;
        // SAFETY: No other call is under way. The context outlives all that `work` allocates.
        unsafe { CONTEXT = context.cast() };
        if let Err((code, why)) = work() {
            // SAFETY: Writing a string allocates nothing, so nothing else refers to the context.
            unsafe { (*context).failure.set(code, why.as_str()) };
        }
    };
    // SAFETY: The stack is aligned, and ours.
    unsafe { enter(&mut body, start, stack) };
    // SAFETY: No other call is under way.
    unsafe { CONTEXT = ptr::null_mut() };
}

/// Calls `start(body)` on the `stack`, and returns through [`leave`]. It saves what a callee must,
/// and x18, in which U-Boot keeps its global data.
#[unsafe(naked)]
unsafe extern "C" fn enter(
    body: &mut &mut dyn FnMut(),
    start: extern "C" fn(&mut &mut dyn FnMut()),
    stack: usize,
) {
    naked_asm!(
        "stp x29, x30, [sp, #-16]!",
        ".irp pair, \"x18,xzr\", \"x19,x20\", \"x21,x22\", \"x23,x24\", \"x25,x26\", \"x27,x28\"",
        r"stp \pair, [sp, #-16]!",
        ".endr",
        ".irp pair, \"d8,d9\", \"d10,d11\", \"d12,d13\", \"d14,d15\"",
        r"stp \pair, [sp, #-16]!",
        ".endr",
        "mov x3, sp",
        "adrp x4, {caller}",
        "str x3, [x4, :lo12:{caller}]",
        "mov sp, x2",
        "blr x1",
        "b {leave}",
        caller = sym CALLER_STACK,
        leave = sym leave,
    )
}

/// Returns from [`enter`], with every register as it was or zero. What is on the scratch stack is
/// never used again, like the stack of a thread that is never resumed.
#[unsafe(naked)]
unsafe extern "C" fn leave() -> ! {
    naked_asm!(
        "adrp x4, {caller}",
        "ldr x3, [x4, :lo12:{caller}]",
        "mov sp, x3",
        ".irp pair, \"d14,d15\", \"d12,d13\", \"d10,d11\", \"d8,d9\"",
        r"ldp \pair, [sp], #16",
        ".endr",
        ".irp pair, \"x27,x28\", \"x25,x26\", \"x23,x24\", \"x21,x22\", \"x19,x20\", \"x18,x0\"",
        r"ldp \pair, [sp], #16",
        ".endr",
        "ldp x29, x30, [sp], #16",
        ".irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17",
        r"mov x\n, xzr",
        ".endr",
        ".irp n, 0,1,2,3,4,5,6,7,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
        r"movi v\n\().2d, #0",
        ".endr",
        "ret",
        caller = sym CALLER_STACK,
    )
}

/// Ends the call that is under way with a failure.
fn give_up(code: Code, why: impl core::fmt::Display) -> ! {
    // SAFETY: Only the work of `run_in` allocates or can panic, so there is a context, and the code
    // that was using it never goes on.
    unsafe {
        (*CONTEXT).failure.set(code, why);
        leave()
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    give_up(Code::BadCall, info)
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: `Heap` hands out blocks that fit their layout and do not overlap.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: Only the work of `run_in` allocates, on one CPU.
        match unsafe { (*CONTEXT).heap.alloc(layout) } {
            Ok(block) => block.as_ptr(),
            Err(()) => give_up(Code::NoRoom, "the scratch memory is too small for these trees"),
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: As in `alloc`, from which the block comes.
        unsafe { (*CONTEXT).heap.dealloc(NonNull::new_unchecked(block), layout) }
    }
}
