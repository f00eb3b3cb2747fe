//! What phandles stand for during a merge, so that no fragment has to search the tree.

use alloc::vec::Vec;

use crate::Node;
use crate::index::Index;
use crate::tree::Route;

/// The phandles that a fragment targets, and those of the overlay that were replaced. A firmware's
/// heap has no room for the way to every phandle.
#[derive(Default)]
pub(super) struct Phandles {
    entries: Vec<Entry>,
    index: Index,
}

#[derive(Default)]
struct Entry {
    phandle: [u8; 4],
    /// For a phandle of the overlay whose node had one already: the one that the tree kept.
    kept: Option<u32>,
    is_target: bool,
    /// A target's node, once it is in the tree. Of two in a faulty tree, this is the first.
    node: Option<Route>,
}

impl Phandles {
    /// Notes that a fragment targets `phandle`. This comes before any node is seen.
    pub fn want(&mut self, phandle: u32) {
        if let Some(entry) = self.entry(phandle) {
            entry.is_target = true;
        }
    }

    /// Sees `node`, which is at `route`, and all nodes below it.
    pub fn see_all(&mut self, node: &Node, route: &mut Vec<u32>) {
        self.see(node, route);
        for (position, child) in node.children().enumerate() {
            route.push(position as u32);
            self.see_all(child, route);
            route.pop();
        }
    }

    /// Remembers `route` if a fragment targets the node that is there.
    pub fn see(&mut self, node: &Node, route: &[u32]) {
        let position = node.phandle().and_then(|phandle| self.find(phandle));
        if let Some(entry) = position.and_then(|at| self.entries.get_mut(at))
            && entry.kept.is_none()
            && entry.node.as_deref().is_none_or(|other| route < other)
        {
            entry.node = Some(route.into());
        }
    }

    /// Notes that the overlay's `phandle` names the node at `route`, which has `kept` its own.
    pub fn replace(&mut self, phandle: u32, kept: u32, route: &[u32]) {
        if let Some(entry) = self.entry(phandle).filter(|entry| entry.kept.is_none()) {
            entry.kept = Some(kept);
            entry.node = entry.is_target.then(|| route.into());
        }
    }

    pub fn any_replaced(&self) -> bool {
        self.entries.iter().any(|entry| entry.kept.is_some())
    }

    /// The phandle that stands in the tree for this one of the overlay.
    pub fn current(&self, phandle: u32) -> u32 {
        self.find(phandle).and_then(|at| self.entries.get(at)?.kept).unwrap_or(phandle)
    }

    /// The node that a fragment with this target means.
    pub fn route(&self, phandle: u32) -> Option<Route> {
        self.entries.get(self.find(phandle)?)?.node.clone()
    }

    fn find(&self, phandle: u32) -> Option<usize> {
        self.index.find(&phandle.to_be_bytes(), &|at| Some(&self.entries.get(at)?.phandle))
    }

    fn entry(&mut self, phandle: u32) -> Option<&mut Entry> {
        let position = self.find(phandle).unwrap_or(self.entries.len());
        if position == self.entries.len() {
            self.entries.push(Entry { phandle: phandle.to_be_bytes(), ..Entry::default() });
            self.index.update(&|at| Some(&self.entries.get(at)?.phandle));
        }
        self.entries.get_mut(position)
    }
}
