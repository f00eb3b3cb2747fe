//! The guest that `pvmfw-tool demo` boots when it is given no kernel.

#![no_std]
#![no_main]

use core::fmt::{self, Write};

use bare_runtime::{Console, Entry};

bare_runtime::guest!(main);

fn main(entry: &Entry, out: &mut Console) -> fmt::Result {
    writeln!(out, "guest: hello from bare metal")?;
    bare_runtime::report::print(out, entry.tree())
}
