//! Qualcomm's Gunyah. It cannot share memory on request, and an assigned device has its physical
//! address in the VM too. Its MMIO guard is a list of the ranges in which the host may emulate
//! devices.

use core::ops::Range;

use super::{Backend, Opened, PageCalls, Sharing, Tokens};
use crate::{Conduit, Error};

pub const UID: u128 = 0xc1d58fcd_a453_5fdb_9265_ce36673d5f14;

const GRANULE: u64 = 4096;

/// Reads an entry of the area in which the resource manager, Gunyah's root VM, describes this VM.
const GET_ENTRY: u32 = 0xc600_8077;
/// The root VM's entry 0, which starts with the capability of this VM's address space.
const ADDRESS_SPACE_ENTRY: u64 = 2 << 16;
const ENTRY_SIZE: u64 = 16;

const CONFIGURE_RANGE: u32 = 0xc600_8060;
const ADD: u64 = 0;
const REMOVE: u64 = 1;

const UNIMPLEMENTED: i32 = -1;
const ARGUMENT_INVALID: i32 = 1;
const BUSY: i32 = 31;
const IDLE: i32 = 32;
const INSUFFICIENT_RIGHTS: i32 = 53;

static TOKENS: Tokens =
    Tokens { needs_guard: false, mmio: |_, page, _| Some(page), dma: |_, _, _| None };

/// A VM that is given no capability has only the ranges that the resource manager opened.
pub fn probe(conduit: &dyn Conduit) -> Backend {
    // An entry may grow at its end, and the call fails if the buffer is too small for it.
    let mut entry = [0; 8];
    let [status, size, ..] = conduit.call_with_buffer(GET_ENTRY, ADDRESS_SPACE_ENTRY, &mut entry);
    let [handle, ..] = entry;
    let guard = PageCalls { granule: GRANULE, handle, open: add, close: remove };
    Backend {
        name: "Gunyah",
        sharing: Sharing::FixedPool,
        guard: (status as i32 == 0 && size >= ENTRY_SIZE).then_some(guard),
        tokens: |_| Some(&TOKENS),
    }
}

/// The list has room for few ranges, so all the pages go into one.
fn add(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<Opened, Error> {
    match configure(calls, conduit, pages, ADD) {
        0 => Ok(Opened::Yes),
        BUSY => Ok(Opened::Already),
        // The ranges are then the resource manager's alone. Android's Linux goes on too.
        UNIMPLEMENTED | INSUFFICIENT_RIGHTS => Ok(Opened::NotNeeded),
        status => Err(Error::Call("MMIO guard map", status)),
    }
}

fn remove(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<(), Error> {
    match configure(calls, conduit, pages, REMOVE) {
        // Both errors say that the list has no such range. Android's firmware goes on too.
        0 | ARGUMENT_INVALID | IDLE => Ok(()),
        status => Err(Error::Call("MMIO guard unmap", status)),
    }
}

#[inline(never)]
fn configure(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>, operation: u64) -> i32 {
    let size = pages.end.saturating_sub(pages.start);
    conduit.call(CONFIGURE_RANGE, [calls.handle, pages.start, size, operation, 0, 0])[0] as i32
}
