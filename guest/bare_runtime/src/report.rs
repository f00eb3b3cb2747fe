//! What the demo's guests say about the tree that they were given.

use core::fmt::{self, Write};

use fdt::Fdt;

/// The value of a property in the tree `blob`.
pub fn property<'a>(blob: &'a [u8], path: &str, name: &str) -> Option<&'a [u8]> {
    let node = Fdt::new_unaligned_fallible(blob).ok()?.find_node(path).ok()??;
    Some(node.raw_property(name).ok()??.value)
}

/// The address and the size in the `reg` of a node under the root.
pub fn reg(blob: &[u8], path: &str) -> Option<(u64, u64)> {
    match property(blob, path, "reg")?.as_chunks().0 {
        &[address, size] => Some((u64::from_be_bytes(address), u64::from_be_bytes(size))),
        _ => None,
    }
}

/// The string in a property.
pub fn text<'a>(blob: &'a [u8], path: &str, name: &str) -> Option<&'a str> {
    str::from_utf8(property(blob, path, name)?.strip_suffix(&[0])?).ok()
}

/// Prints the handover's place, the strict boot flag and the demo overlay's greeting.
pub fn print(out: &mut dyn Write, blob: &[u8]) -> fmt::Result {
    match reg(blob, "/reserved-memory/dice") {
        Some((address, size)) => {
            writeln!(out, "guest: DICE handover at {address:#x}, {size} bytes")?
        }
        None => writeln!(out, "guest: no DICE handover")?,
    }
    let strict = property(blob, "/chosen", "avf,strict-boot").map_or("missing", |_| "set");
    writeln!(out, "guest: avf,strict-boot is {strict}")?;
    match text(blob, "/demo", "greeting") {
        Some(greeting) => writeln!(out, "guest: /demo/greeting is {greeting:?}"),
        None => writeln!(out, "guest: no /demo/greeting"),
    }
}
