//! Gunyah's calls for the ranges in which the host may emulate devices.
//!
//! They follow `hyp/mem/addrspace`, as in H-H-bin/gunyah-hypervisor at 24213f48e, a copy of a newer
//! release. The errors, the limit of ranges and a Gunyah without the entry follow
//! quic/gunyah-hypervisor at 36ca3a2, and the default range quic/gunyah-resource-manager at bf31a9a.

use core::arch::asm;

use linker::PAGE_SIZE;

use crate::stage_2::Page::{Closed, Open};
use crate::{CONSOLE, Model};

pub const UID: [u64; 4] = [0xcd8f_d5c1, 0xdb5f_53a4, 0x36ce_6592, 0x145f_3d67];

const CAPABILITY: u64 = 0x1234_5678_9abc;
const DEFAULT_END: u64 = 0x4000_0000;
const MAX_RANGES: usize = 128;

const UNIMPLEMENTED: u64 = -1i64 as u64;
const NO_RESOURCES: u64 = 11;
const BUSY: u64 = 31;

pub struct State {
    has_default: bool,
    /// The start and the size of each range. A free place has no size.
    ranges: [[u64; 2]; MAX_RANGES],
}

impl State {
    pub fn new(has_default: bool) -> Self {
        let mut ranges = [[0; 2]; MAX_RANGES];
        ranges[0] = [0, if has_default { DEFAULT_END } else { 0 }];
        Self { has_default, ranges }
    }
}

/// The answer to a call, if it is one that is expected.
pub fn call(model: &mut Model, function: u32, arguments: [u64; 6]) -> Option<[u64; 4]> {
    match (function, arguments) {
        (0xc600_8077, [0x2_0000, ..]) if !model.has_guard => Some([UNIMPLEMENTED, 0, 0, 0]),
        (0xc600_8077, [entry @ 0x2_0000, buffer, 16..=u64::MAX, 0, 0, 0]) => {
            // The capability, and the right to add ranges.
            let bytes = [CAPABILITY, 1 << 3].into_iter().flat_map(u64::to_le_bytes);
            (buffer..).zip(bytes).try_for_each(|(address, byte)| write(address, byte))?;
            Some([0, 16, entry, 0])
        }
        (0xc600_8060, [CAPABILITY, start, size @ 1..=u64::MAX, operation @ (0 | 1), 0, 0]) => {
            let (name, change): (_, fn(&mut Model, u64, u64) -> _) =
                if operation == 0 { ("add", add) } else { ("remove", remove) };
            if start == CONSOLE {
                model.say(format_args!("{name} {start:#x}"));
            }
            Some([change(model, start, size)?, 0, 0, 0])
        }
        _ => None,
    }
}

fn add(model: &mut Model, start: u64, size: u64) -> Option<u64> {
    let end = start.checked_add(size).filter(|end| end.is_multiple_of(PAGE_SIZE))?;
    let Some(free) = model.gunyah.ranges.iter_mut().find(|range| range[1] == 0) else {
        return Some(NO_RESOURCES);
    };
    if model.gunyah.has_default && end <= DEFAULT_END {
        return Some(BUSY);
    }
    model.stage_2.change(start..end, Closed, Open)?;
    *free = [start, size];
    model.open += usize::from(start != CONSOLE);
    Some(0)
}

fn remove(model: &mut Model, start: u64, size: u64) -> Option<u64> {
    *model.gunyah.ranges.iter_mut().find(|range| **range == [start, size])? = [0; 2];
    model.stage_2.change(start..start + size, Open, Closed)?;
    model.open -= usize::from(start != CONSOLE);
    Some(0)
}

/// Writes to a virtual address of the VM's, if the VM itself could.
fn write(address: u64, byte: u8) -> Option<()> {
    let translated: u64;
    // SAFETY: This changes only PAR_EL1, which the firmware does not use.
    unsafe {
        asm!("at s12e1w, {}", "isb", "mrs {}, par_el1", in(reg) address, lateout(reg) translated);
    }
    let physical = (translated & 0xffff_ffff_f000) | (address % PAGE_SIZE);
    (translated & 1 == 0 && linker::SCRATCH.contains(&physical)).then(|| {
        // SAFETY: That is the firmware's memory, where no value of ours lives.
        unsafe { (physical as *mut u8).write_volatile(byte) }
    })
}
