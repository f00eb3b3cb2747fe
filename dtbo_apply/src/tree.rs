//! A device tree that owns its content, and the search for a node by its path.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::{Blob, Error, Node, as_str};

/// A device tree that can be edited.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    pub(crate) root: Node,
    pub(crate) reservations: Vec<u8>,
    pub(crate) boot_cpu: u32,
}

/// The way to a node: an index into the children at each level. Adding nodes leaves it valid.
pub(crate) type Route = Box<[u32]>;

impl Tree {
    /// A tree with nothing but an empty root.
    pub fn new() -> Self {
        Self::default()
    }

    /// Validates a blob and copies it, with its memory reservations and boot CPU.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Blob::parse(bytes).map(Self::from)
    }

    /// The root node.
    pub fn root(&self) -> &Node {
        &self.root
    }

    /// The root node, to edit.
    pub fn root_mut(&mut self) -> &mut Node {
        &mut self.root
    }

    /// The address and the size of each range in the list of memory reservations, which a source
    /// file calls `/memreserve/`.
    pub fn reservations(&self) -> impl Iterator<Item = (u64, u64)> {
        let pairs = self.reservations.as_chunks().0.as_chunks().0.iter();
        pairs.map(|&[address, size]| (u64::from_be_bytes(address), u64::from_be_bytes(size)))
    }

    /// The node at `path`, which may start with an alias and may leave out unit addresses.
    pub fn node(&self, path: &str) -> Option<&Node> {
        self.at(&self.route(path)?)
    }

    /// The node at `path`, to edit.
    pub fn node_mut(&mut self, path: &str) -> Option<&mut Node> {
        self.at_mut(&self.route(path)?)
    }

    pub(crate) fn route(&self, path: &str) -> Option<Route> {
        let (alias, rest) = path.split_once('/').unwrap_or((path, ""));
        let start = match alias {
            "" if !path.is_empty() => "/",
            _ => as_str(self.root.child("aliases")?.property(alias)?)?,
        };
        // An alias must be absolute, so aliases cannot form a circle.
        let names = start.strip_prefix('/')?.split('/').chain(rest.split('/'));
        let (mut node, mut route) = (&self.root, Vec::new());
        for name in names.filter(|name| !name.is_empty()) {
            let index = node.lookup(name)?;
            route.push(index as u32);
            node = node.children.get(index)?;
        }
        Some(route[..].into())
    }

    fn at(&self, route: &[u32]) -> Option<&Node> {
        route.iter().try_fold(&self.root, |node, &index| node.children.get(index as usize))
    }

    pub(crate) fn at_mut(&mut self, route: &[u32]) -> Option<&mut Node> {
        route.iter().try_fold(&mut self.root, |node, &index| node.children.get_mut(index as usize))
    }
}

impl From<Blob<'_>> for Tree {
    fn from(blob: Blob<'_>) -> Self {
        Self {
            root: Node::copy("".into(), blob.root()),
            reservations: blob.summary.reservations.to_vec(),
            boot_cpu: blob.summary.boot_cpu,
        }
    }
}
