//! Reading a validated tree in place.
//!
//! Every query of the `fdt` crate can fail, but none does on a blob that passed validation, which
//! is stricter. So the queries here return plain values.

use core::{fmt, iter};

use fdt::helpers::UnalignedFallibleNode;
use fdt::nodes::{AsNode, NodeName};

use crate::Error;
use crate::validate::{self, Summary};

/// A well-formed tree within the crate's limits: one root, printable names, and no name twice.
#[derive(Clone, Copy)]
pub struct Blob<'a> {
    pub(crate) summary: Summary<'a>,
    root: NodeRef<'a>,
}

impl<'a> Blob<'a> {
    /// The total size that a header claims, to learn how much to hand to [`parse`](Self::parse).
    pub fn declared_size(header: &[u8]) -> Result<usize, Error> {
        Ok(validate::header(header)?.total_size.get() as usize)
    }

    /// Validates the tree at the start of `bytes`, and ignores what follows it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let summary = validate::validate(bytes)?;
        let root = fdt::Fdt::new_unaligned_fallible(summary.bytes).and_then(|tree| tree.root());
        let root = root.or(Err(Error::Block("structure block")))?;
        Ok(Self { summary, root: NodeRef(root.as_node()) })
    }

    /// The root node.
    pub fn root(&self) -> NodeRef<'a> {
        self.root
    }

    /// How many nodes and properties there are, which bounds the size of a [`Tree`](crate::Tree).
    pub fn items(&self) -> usize {
        self.summary.items
    }

    /// How many bytes the nodes and properties take, without the header and without any free space.
    pub fn content_size(&self) -> usize {
        self.summary.content_size
    }
}

impl fmt::Debug for Blob<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blob").field("items", &self.items()).finish_non_exhaustive()
    }
}

/// A node of a [`Blob`]. It displays as its name, with the unit address.
#[derive(Clone, Copy, Debug)]
pub struct NodeRef<'a>(UnalignedFallibleNode<'a>);

impl<'a> NodeRef<'a> {
    fn name(&self) -> NodeName<'a> {
        self.0.name().unwrap_or(NodeName::new("", None))
    }

    /// The name without its unit address. The root's is `/`.
    pub fn base_name(&self) -> &'a str {
        self.name().name
    }

    /// The names and values of the properties.
    pub fn properties(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> + use<'a> {
        let mut all = self.0.properties().ok().map(|all| all.iter());
        iter::from_fn(move || all.as_mut()?.next()?.ok())
            .map(|property| (property.name, property.value))
    }

    /// The value of a property.
    pub fn property(&self, name: &str) -> Option<&'a [u8]> {
        self.properties().find_map(|(other, value)| (other == name).then_some(value))
    }

    /// The node's phandle.
    pub fn phandle(&self) -> Option<u32> {
        crate::phandle(|name| self.property(name))
    }

    /// The children.
    pub fn children(&self) -> impl Iterator<Item = Self> + use<'a> {
        let mut all = self.0.children().ok().map(|all| all.iter());
        iter::from_fn(move || all.as_mut()?.next()?.ok().map(Self))
    }

    /// The child with exactly this name.
    pub fn child(&self, name: &str) -> Option<Self> {
        self.children().find(|child| child.is_named(name))
    }

    /// Whether the node has exactly this name, with the unit address.
    pub fn is_named(&self, name: &str) -> bool {
        let own = self.name();
        match (name.strip_prefix(own.name), own.unit_address) {
            (Some(rest), Some(_)) => rest.strip_prefix('@') == own.unit_address,
            (rest, _) => rest == Some(""),
        }
    }
}

impl fmt::Display for NodeRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}
