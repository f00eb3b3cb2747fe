//! Prints all that the firmware left behind: the registers, the tree, and whatever is not zero in
//! the firmware's 4 MiB, behind pvmfw.bin itself.

#![no_std]
#![no_main]

use core::fmt::{self, Write};

use bare_runtime::{Console, Entry, memory, nanoseconds};

/// Where the slot keeps the size of pvmfw.bin.
const BINARY_SIZE: u64 = linker::IMAGE.start + 20;
const LINE: usize = 64;

bare_runtime::guest!(main);

fn main(entry: &Entry, out: &mut Console) -> fmt::Result {
    writeln!(out, "nanoseconds: {}", nanoseconds(entry.ticks))?;
    writeln!(out, "x: {:x?}", entry.x)?;
    writeln!(out, "v: {:x?}", entry.v)?;
    writeln!(
        out,
        "sctlr: {:x}\ndaif: {:x}\nlevel: {:x}",
        entry.sctlr,
        entry.daif,
        entry.level >> 2
    )?;
    write!(out, "tree: ")?;
    hex(out, entry.tree())?;

    let binary_size = memory(BINARY_SIZE, 4).try_into().map_or(0, u32::from_le_bytes);
    let start = linker::IMAGE.start + u64::from(binary_size).next_multiple_of(LINE as u64);
    let lines = memory(start, linker::SCRATCH.end - start).as_chunks::<LINE>().0;
    for (address, line) in (start..).step_by(LINE).zip(lines) {
        if line.iter().fold(0, |any, byte| any | byte) != 0 {
            write!(out, "memory {address:x}: ")?;
            hex(out, line)?;
        }
    }
    Ok(())
}

fn hex(out: &mut Console, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
    writeln!(out)
}
