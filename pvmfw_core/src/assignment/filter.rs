//! Cuts the VM DTBO down to some devices, what they reach by phandle, and the nodes above those.
//! Children and siblings go unless they are reached too, as on Android.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use dtbo_apply::{Blob, Node, NodeRef, Tree, as_str};

use super::catalog::{node_at, split_content};

const LOCAL_FIXUPS: &str = "__local_fixups__";

/// Returns the overlay for the devices at `paths`. Its symbols and fixups name only the nodes that
/// it kept.
pub(super) fn keep<'a>(blob: Blob<'_>, paths: impl Iterator<Item = &'a str>) -> Tree {
    let (root, mut overlay) = (blob.root(), Tree::new());
    let mut pending: Vec<String> = paths.map(String::from).collect();
    while let Some(path) = pending.pop() {
        let Some(node) = node_at(root, &path).filter(|_| !has(&overlay, &path)) else { continue };
        if let Some((parent, _)) =
            path.rsplit_once('/').filter(|(parent, _)| !has(&overlay, parent))
        {
            let parent = parent.into();
            pending.extend([path, parent]);
            continue;
        }
        copy(node, overlay.root_mut(), &path);
        if let Some(fixups) = root.child(LOCAL_FIXUPS).and_then(|fixups| node_at(fixups, &path)) {
            copy(fixups, overlay.root_mut().ensure_child(LOCAL_FIXUPS), &path);
            for phandle in references(node, fixups) {
                let target =
                    path_of(root, phandle).filter(|target| split_content(target).is_some());
                pending.extend(
                    target.filter(|target| !has(&overlay, target) && !pending.contains(target)),
                );
            }
        }
    }

    for (label, path) in root.child("__symbols__").iter().flat_map(NodeRef::properties) {
        if as_str(path).is_some_and(|path| has(&overlay, path)) {
            overlay.root_mut().ensure_child("__symbols__").set(label, path);
        }
    }
    for (label, places) in root.child("__fixups__").iter().flat_map(NodeRef::properties) {
        let is_kept = |place: &&[u8]| {
            as_str(place)
                .and_then(|text| text.split_once(':'))
                .is_none_or(|(path, _)| has(&overlay, path))
        };
        let kept: Vec<u8> =
            places.split_inclusive(|&byte| byte == 0).filter(is_kept).flatten().copied().collect();
        if !kept.is_empty() {
            overlay.root_mut().ensure_child("__fixups__").set(label, &kept);
        }
    }
    overlay
}

/// Whether `tree` has exactly this path. Unlike `Tree::node`, this never takes `a` for `a@1`.
fn has(tree: &Tree, path: &str) -> bool {
    path.split('/').skip(1).try_fold(tree.root(), |node, name| node.child(name)).is_some()
}

/// Copies the properties of `from` to `path` below `root`.
fn copy(from: NodeRef<'_>, root: &mut Node, path: &str) {
    let to = path.split('/').skip(1).fold(root, |node, name| node.ensure_child(name));
    from.properties().for_each(|(name, value)| _ = to.set(name, value));
}

/// The phandles in `node` that its local `fixups` point at.
fn references<'a>(node: NodeRef<'a>, fixups: NodeRef<'a>) -> impl Iterator<Item = u32> {
    fixups.properties().flat_map(move |(name, offsets)| {
        let value = node.property(name).unwrap_or_default();
        let cell = move |offset: &[u8; 4]| {
            value.get(u32::from_be_bytes(*offset) as usize..)?.first_chunk()
        };
        offsets.as_chunks().0.iter().filter_map(cell).map(|cell| u32::from_be_bytes(*cell))
    })
}

fn path_of(node: NodeRef<'_>, phandle: u32) -> Option<String> {
    if node.phandle() == Some(phandle) {
        return Some(String::new());
    }
    node.children().find_map(|child| Some(format!("/{child}{}", path_of(child, phandle)?)))
}
