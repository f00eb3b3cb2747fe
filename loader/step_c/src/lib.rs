//! `libpvmfw_step.a`: the crate `pvmfw_step` behind the interface in `pvmfw_step.h`. It needs
//! nothing of its caller but memory. For any target with an operating system, this crate is empty.

#![no_std]
#![cfg(target_os = "none")]
#![allow(unsafe_code, reason = "this is the interface to C, and a runtime of its own")]

extern crate alloc;

mod call;
mod header;
mod scratch;

use core::ffi::c_int;

use zeroize::Zeroize;

use crate::header::{Call, Code, Failure, VERSION};

/// See `pvmfw_step.h`.
///
/// # Safety
///
/// `step` must be null or valid, and so must each pointer in it, for its size. No other call may be
/// under way.
#[unsafe(no_mangle)]
unsafe extern "C" fn pvmfw_step(step: *mut Call) -> c_int {
    // SAFETY: Every version of the structure starts with its number.
    if step.is_null() || unsafe { (*step).version } != VERSION {
        return Code::BadCall as c_int;
    }
    // SAFETY: It is valid, and of this version.
    let call = unsafe { &mut *step };
    (call.region_size, call.message) = (0, [0; _]);
    let mut failure = Failure::new(&mut call.message);
    if let Err(why) = call.inputs.check_buffers(step.addr()) {
        failure.set(Code::BadCall, why);
    } else {
        let mut work = || {
            // SAFETY: The caller vouches for the buffers, and none overlaps another.
            unsafe { call::run(call.mode, &call.inputs) }.map(|size| call.region_size = size)
        };
        // SAFETY: The scratch memory overlaps nothing, and the caller makes one call at a time.
        unsafe { scratch::run_in(call.inputs.scratch, &mut failure, &mut work) };
    }
    let code = failure.code;
    call.inputs.hidden.zeroize();
    for buffer in [call.inputs.handover, call.inputs.scratch] {
        // SAFETY: The caller vouches for the buffer, and nothing refers to it any more.
        unsafe { buffer.wipe() };
    }
    code as c_int
}
