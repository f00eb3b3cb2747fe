//! Ranges of memory in a device tree.

use alloc::vec::Vec;
use core::ops::Range;

use dtbo_apply::{Node, Tree, as_u32};

use crate::Error;

pub(crate) const RESERVED: &str = "reserved-memory";
const CELLS: [&str; 2] = ["#address-cells", "#size-cells"];

/// A range that Linux must not use as RAM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reserved {
    /// Its addresses.
    pub range: Range<u64>,
    /// Whether Linux must not even map it.
    pub is_no_map: bool,
}

/// The cells in an address and in a size below `root`, if each is 1 or 2.
fn cells(root: &Node) -> [Option<usize>; 2] {
    let count = |name| root.property(name).and_then(as_u32).filter(|it| matches!(it, 1 | 2));
    CELLS.map(|name| count(name).map(|it| it as usize))
}

/// The ranges in the `reg` of `node`, which has the cell sizes of `root`. A disabled node has none,
/// and empty ranges are left out.
pub fn ranges(root: &Node, node: &Node) -> Vec<Range<u64>> {
    let is_enabled = node.property("status").is_none_or(|it| it.starts_with(b"ok"));
    let ([Some(address), Some(size)], true) = (cells(root), is_enabled) else { return Vec::new() };
    let number = |bytes: &[u8]| bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte));
    let entries = node.property("reg").unwrap_or_default().chunks_exact(4 * (address + size));
    let entries = entries.map(|entry| entry.split_at(4 * address));
    let all =
        entries.map(|(start, size)| number(start)..number(start).saturating_add(number(size)));
    all.filter(|range| !range.is_empty()).collect()
}

/// `ranges` as a `reg`, in the cell sizes of `root`.
pub fn encode(root: &Node, ranges: &[Range<u64>]) -> Result<Vec<u8>, Error> {
    let mut reg = Vec::new();
    for range in ranges {
        let values = [range.start, range.end - range.start];
        for ((name, count), value) in CELLS.into_iter().zip(cells(root)).zip(values) {
            let count = count.filter(|&count| count == 2 || value >> 32 == 0);
            reg.extend(&value.to_be_bytes()[8 - 4 * count.ok_or(Error::Cells(name, value))?..]);
        }
    }
    Ok(reg)
}

/// Each range that `tree` reserves at a fixed address, by a node or in its list of reservations.
pub fn reserved(tree: &Tree) -> Vec<Reserved> {
    let nodes = tree.root().child(RESERVED).into_iter().flat_map(Node::children);
    let by_node = nodes.flat_map(|node| {
        let is_no_map = node.property("no-map").is_some();
        ranges(tree.root(), node).into_iter().map(move |range| Reserved { range, is_no_map })
    });
    let listed = tree.reservations().map(|(start, size)| start..start.saturating_add(size));
    let listed = listed.filter(|range| !range.is_empty());
    by_node.chain(listed.map(|range| Reserved { range, is_no_map: false })).collect()
}

/// The node `/reserved-memory`, which is added if it is missing. Linux ignores all of it unless it
/// has `ranges`, and the same cell sizes as the root.
pub fn reserved_parent(tree: &mut Tree) -> Result<&mut Node, Error> {
    let counts = cells(tree.root());
    let parent = tree.root_mut().ensure_child(RESERVED);
    for (name, count) in CELLS.into_iter().zip(counts) {
        let count = count.ok_or(Error::Cells(name, 0))? as u32;
        if parent.property(name).is_some_and(|own| as_u32(own) != Some(count)) {
            return Err(Error::OtherCells(name));
        }
        parent.set_u32(name, count);
    }
    Ok(parent.set("ranges", &[]))
}
