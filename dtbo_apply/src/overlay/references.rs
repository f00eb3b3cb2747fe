//! The phandles in an overlay: its own (`__local_fixups__`), and the tree's (`__fixups__`).

use super::{OverlayError, SYMBOLS};
use crate::{Node, PHANDLE_NAMES, Tree, as_str, as_u32};

const FIXUPS: &str = "__fixups__";
const LOCAL_FIXUPS: &str = "__local_fixups__";

pub(super) fn highest_phandle(node: &Node) -> u32 {
    node.children().map(highest_phandle).fold(node.phandle().unwrap_or(0), u32::max)
}

/// Moves the overlay's own phandles, and its references to them, above the tree's `highest`.
pub(super) fn renumber(overlay: &mut Tree, highest: u32) -> Result<(), OverlayError> {
    shift_phandles(&mut overlay.root, highest)?;
    rewrite_local(overlay, &|reference| reference.wrapping_add(highest))
}

fn shift_phandles(node: &mut Node, by: u32) -> Result<(), OverlayError> {
    for name in PHANDLE_NAMES {
        if let Some(value) = node.property(name) {
            let moved = as_u32(value).filter(|&old| old != 0).and_then(|old| old.checked_add(by));
            let moved = moved.filter(|&new| new != u32::MAX);
            node.set_u32(
                name,
                moved.ok_or_else(|| OverlayError::Phandle { node: node.name().into() })?,
            );
        }
    }
    // These nodes hold labels and offsets, so a property named `phandle` in them is no phandle.
    let is_table = |node: &Node| [FIXUPS, LOCAL_FIXUPS, SYMBOLS].contains(&node.name());
    let is_root = node.name().is_empty();
    (node.children.iter_mut().filter(|child| !(is_root && is_table(child))))
        .try_for_each(|child| shift_phandles(child, by))
}

/// Passes each of the overlay's references to its own nodes through `change`.
pub(super) fn rewrite_local(
    overlay: &mut Tree,
    change: &dyn Fn(u32) -> u32,
) -> Result<(), OverlayError> {
    let Some(fixups) = take_table(overlay, LOCAL_FIXUPS) else { return Ok(()) };
    rewrite_node(&mut overlay.root, &fixups, change)?;
    overlay.root.children.push(fixups);
    Ok(())
}

fn take_table(overlay: &mut Tree, name: &str) -> Option<Node> {
    let table = overlay.root.remove_child(name);
    overlay.root.index();
    table
}

/// `fixups` mirrors `node`: each property of `fixups` lists the offsets of phandles in the property
/// of `node` that has the same name.
fn rewrite_node(
    node: &mut Node,
    fixups: &Node,
    change: &dyn Fn(u32) -> u32,
) -> Result<(), OverlayError> {
    let unmatched = |name: &str| OverlayError::LocalFixup { name: name.into() };
    for (name, offsets) in fixups.properties() {
        let value = node.property_mut(name).ok_or_else(|| unmatched(name))?;
        for offset in offsets.chunks(4) {
            let cell = as_u32(offset).and_then(|offset| cell_at(value, offset));
            let cell = cell.ok_or_else(|| unmatched(name))?;
            *cell = change(u32::from_be_bytes(*cell)).to_be_bytes();
        }
    }
    for fixups in fixups.children() {
        let child = node.lookup(fixups.name()).and_then(|index| node.children.get_mut(index));
        rewrite_node(child.ok_or_else(|| unmatched(fixups.name()))?, fixups, change)?;
    }
    Ok(())
}

/// Fills in the overlay's references to the tree's labels.
pub(super) fn resolve_labels(overlay: &mut Tree, tree: &Tree) -> Result<(), OverlayError> {
    let Some(fixups) = take_table(overlay, FIXUPS) else { return Ok(()) };
    for (label, places) in fixups.properties() {
        let path = tree.root.child(SYMBOLS).and_then(|symbols| symbols.property(label));
        let path = path.ok_or_else(|| OverlayError::MissingLabel { label: label.into() })?;
        let phandle = as_str(path).and_then(|path| tree.node(path)?.phandle());
        let phandle = phandle.ok_or_else(|| OverlayError::DanglingLabel { label: label.into() })?;
        fill(overlay, places, phandle)
            .ok_or_else(|| OverlayError::Fixup { label: label.into() })?;
    }
    Ok(())
}

/// Writes `phandle` into each cell that `places` names as `path:property:offset`.
fn fill(overlay: &mut Tree, places: &[u8], phandle: u32) -> Option<()> {
    for place in str::from_utf8(places).ok()?.strip_suffix('\0')?.split('\0') {
        let (path, rest) = place.split_once(':')?;
        let (property, offset) = rest.split_once(':')?;
        let value = overlay.node_mut(path)?.property_mut(property)?;
        *cell_at(value, offset.parse().ok()?)? = phandle.to_be_bytes();
    }
    Some(())
}

fn cell_at(value: &mut [u8], offset: u32) -> Option<&mut [u8; 4]> {
    value.get_mut(offset as usize..)?.first_chunk_mut()
}
