//! The memory map of pvmfw, stated once. The linker script, the entry code, the page tables, the
//! boot logic and the tool all take their addresses from here.
//!
//! ```text
//! 0x7fc0_0000  image    code | constants | initial data | config data (at a 4 KiB boundary)
//! 0x7fe0_0000  scratch  guest's pages | bounce buffers | two stacks | data | tables | heap
//! 0x8000_0000  RAM      the kernel, the initrd and the tree, wherever the host put them
//! ```
//!
//! Until they are written, the guest's pages serve as a third stack.
//!
//! [`IMAGE`], [`SCRATCH`] and [`RAM_START`] are a contract with the hypervisor. The division of
//! scratch, the firmware's working memory, is not, and may change with any build.

#![no_std]

mod map;

use core::fmt;

pub use map::*;

/// Writes the linker script of the firmware.
pub fn write_script(out: &mut dyn fmt::Write) -> fmt::Result {
    writeln!(out, "MEMORY {{")?;
    let binary = IMAGE.start..IMAGE.start + MAX_BINARY_SIZE;
    for (name, range) in [("binary", binary), ("data", DATA)] {
        let (origin, length) = (range.start, range.end - range.start);
        writeln!(out, "    {name} : ORIGIN = {origin:#x}, LENGTH = {length:#x}")?;
    }
    writeln!(out, "}}\npage_size = {PAGE_SIZE:#x};")?;
    out.write_str(include_str!("sections.ld"))
}
