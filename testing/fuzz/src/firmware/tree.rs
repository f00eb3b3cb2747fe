//! Device trees: read in place, copied, written, and merged with an overlay.

use dtbo_apply::{Blob, Node, NodeRef, Tree};
use test_support::vector;

use super::samples::{BLOBS, CROSVM};
use super::{assert_printable, edits};
use crate::input;

/// The parts are a tree, an overlay, then edits. The first byte of each says which it is for.
pub fn run(data: &[u8]) -> bool {
    let [tree, overlay] = input::parts(data).map(read);
    let (Some(tree), Some(overlay)) = (tree, overlay) else { return false };
    let mut both: [Tree; 2] = [tree, overlay];
    for part in input::split(data).skip(2).take(40) {
        if let [which, edit @ ..] = part {
            edits::apply(&mut both[usize::from(which & 1)], edit);
        }
    }
    if !both.iter().all(is_written) {
        return false;
    }

    let [before, overlay] = both;
    let mut tree: Tree = before.clone();
    let is_applied: bool = tree.apply(&overlay).map_err(assert_printable).is_ok();
    assert!(is_applied || tree == before, "a refused overlay has left a trace");
    assert_is_kept(before.root(), tree.root());
    is_applied && is_written(&tree)
}

fn read(bytes: &[u8]) -> Option<Tree> {
    let blob: Blob<'_> = Blob::parse(bytes).map_err(assert_printable).ok()?;
    assert!(Blob::declared_size(bytes).unwrap() <= bytes.len());
    let tree = Tree::from(blob);
    assert_eq!(compare(blob.root(), tree.root()), blob.items());
    assert!(is_written(&tree), "what was read cannot be written");
    Some(tree)
}

/// Returns the number of nodes and properties, which the validator has counted on its own.
fn compare<'a>(in_place: NodeRef<'a>, copy: &'a Node) -> usize {
    assert!(in_place.properties().eq(copy.properties()));
    assert_eq!(in_place.phandle(), copy.phandle());
    let below = copy.children().map(|it| compare(in_place.child(it.name()).unwrap(), it));
    1 + copy.properties().count() + below.sum::<usize>()
}

fn is_written(tree: &Tree) -> bool {
    let written = tree.to_bytes().map_err(assert_printable);
    written.inspect(|bytes| assert_eq!(Tree::parse(bytes).as_ref(), Ok(tree))).is_ok()
}

/// An overlay removes nothing.
fn assert_is_kept(before: &Node, after: &Node) {
    assert!(before.properties().all(|(name, _)| after.property(name).is_some()));
    before.children().for_each(|it| assert_is_kept(it, after.child(it.name()).unwrap()));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut small = Tree::new();
    for edit in ["/intc:phandle=\0\0\0\x01", "/__symbols__:intc=/intc\0", "/aliases:gic=/intc\0"] {
        edits::apply(&mut small, edit.as_bytes()).unwrap();
    }
    let small: Vec<u8> = small.to_bytes().unwrap();
    let mut all: Vec<Vec<u8>> = vec![input::join(&[&vector(CROSVM), &vector("guest/host.dtbo")])];
    for overlay in &BLOBS[1..3] {
        let restated = edits::restate(Tree::parse(overlay).unwrap().root(), "");
        let edits: Vec<Vec<u8>> =
            restated.concat().iter().map(|it| [&[1], &it[..]].concat()).collect();
        let empty: Vec<u8> = Tree::new().to_bytes().unwrap();
        let parts = [&small, &empty].into_iter().chain(&edits).map(Vec::as_slice);
        all.extend([input::join(&[&small, overlay]), input::join(&parts.collect::<Vec<&[u8]>>())]);
    }
    all
}
