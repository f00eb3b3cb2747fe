//! What the host's tree says of pvmfw.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use dtbo_apply::{Node, Tree};

use crate::Error;
use crate::memory::{self, RESERVED};

const NAME: &str = "pkvm_guest_firmware";
const COMPATIBLE: &str = "linux,pkvm-guest-firmware-memory";

/// Adds the node by which pKVM finds pvmfw's `region`. Linux heeds only the first such node, so any
/// other is removed. It also drops a node that overlaps another, and the host would then keep the
/// region.
pub fn reserve(tree: &mut Tree, region: &Range<u64>) -> Result<(), Error> {
    let is_rival = |node: &&Node| {
        let mut all = node.property("compatible").unwrap_or_default().split(|&byte| byte == 0);
        node.name() == NAME || all.any(|it| it == COMPATIBLE.as_bytes())
    };
    let parent = tree.root_mut().ensure_child(RESERVED);
    let rivals: Vec<String> =
        parent.children().filter(is_rival).map(|it| it.name().into()).collect();
    for name in rivals {
        parent.remove_child(&name);
    }
    let mut others = memory::reserved(tree).into_iter().map(|it| it.range);
    if let Some(other) = others.find(|it| it.start < region.end && region.start < it.end) {
        return Err(Error::Overlap(other));
    }
    let reg = memory::encode(tree.root(), core::slice::from_ref(region))?;
    let node = memory::reserved_parent(tree)?.ensure_child(NAME);
    node.set_str("compatible", COMPATIBLE).set("reg", &reg).set("no-map", &[]);
    Ok(())
}

/// Puts the reference tree at `/avf/reference`, where Android's host reads what to give its guests.
pub fn set_reference(tree: &mut Tree, reference: &Tree) {
    let avf = tree.root_mut().ensure_child("avf");
    avf.remove_child("reference");
    copy_node(reference.root(), avf.ensure_child("reference"));
}

/// Copies the properties and the children of one node into another.
pub fn copy_node(from: &Node, to: &mut Node) {
    for (name, value) in from.properties() {
        to.set(name, value);
    }
    for child in from.children() {
        copy_node(child, to.ensure_child(child.name()));
    }
}
