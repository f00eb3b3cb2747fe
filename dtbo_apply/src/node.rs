//! One node of an owned tree, with its properties and its children.

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;

use crate::NodeRef;
use crate::members::{Members, Named};

/// A node of a [`Tree`](crate::Tree). Properties and children keep their order, and new ones go
/// last. Names are matched exactly, and checked when the tree is written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    name: Box<str>,
    properties: Members<Property>,
    pub(crate) children: Members<Node>,
}

type Property = (Box<str>, Box<[u8]>);

// The firmware's allocator rounds up to a power of two, so one more word would double a node's cost.
const _: () = assert!(size_of::<Node>() <= 64);

impl Node {
    pub(crate) fn copy(name: Box<str>, node: NodeRef<'_>) -> Self {
        let mut copy = Self { name, ..Self::default() };
        for (name, value) in node.properties() {
            copy.properties.push((name.into(), value.into()));
        }
        for child in node.children() {
            copy.children.push(Self::copy(child.to_string().into(), child));
        }
        copy
    }

    /// The name, with its unit address. The root's is empty.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The names and values of the properties.
    pub fn properties(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.properties.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The value of a property.
    pub fn property(&self, name: &str) -> Option<&[u8]> {
        Some(&self.properties.get(self.properties.position(name)?)?.1)
    }

    pub(crate) fn property_mut(&mut self, name: &str) -> Option<&mut Box<[u8]>> {
        let position = self.properties.position(name)?;
        Some(&mut self.properties.get_mut(position)?.1)
    }

    /// The node's phandle.
    pub fn phandle(&self) -> Option<u32> {
        crate::phandle(|name| self.property(name))
    }

    /// Adds or replaces a property.
    pub fn set(&mut self, name: &str, value: &[u8]) -> &mut Self {
        match self.property_mut(name) {
            Some(old) => *old = value.into(),
            None => _ = self.properties.push((name.into(), value.into())),
        }
        self
    }

    /// Sets a property to one string.
    pub fn set_str(&mut self, name: &str, text: &str) -> &mut Self {
        self.set(name, &[text.as_bytes(), &[0]].concat())
    }

    /// Sets a property to one cell.
    pub fn set_u32(&mut self, name: &str, cell: u32) -> &mut Self {
        self.set(name, &cell.to_be_bytes())
    }

    /// Sets a property to a list of cells.
    pub fn set_u32s(&mut self, name: &str, cells: &[u32]) -> &mut Self {
        self.set(
            name,
            cells.iter().map(|cell| cell.to_be_bytes()).collect::<Vec<_>>().as_flattened(),
        )
    }

    /// Sets a property to a list of numbers of two cells each.
    pub fn set_u64s(&mut self, name: &str, numbers: &[u64]) -> &mut Self {
        self.set(name, numbers.iter().map(|n| n.to_be_bytes()).collect::<Vec<_>>().as_flattened())
    }

    /// Removes a property, if it is there.
    pub fn remove_property(&mut self, name: &str) -> &mut Self {
        self.properties.remove(name);
        self
    }

    /// The children.
    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.children.iter()
    }

    /// The child with this name.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.get(self.children.position(name)?)
    }

    /// The child with this name, which is added if it is not there.
    pub fn ensure_child(&mut self, name: &str) -> &mut Self {
        self.child_at_or_new(self.children.position(name), name)
    }

    /// Removes a child and all below it.
    pub fn remove_child(&mut self, name: &str) -> Option<Self> {
        self.children.remove(name)
    }

    pub(crate) fn child_at_or_new(&mut self, index: Option<usize>, name: &str) -> &mut Self {
        match index {
            Some(index) if index < self.children.len() => &mut self.children[index],
            _ => self.children.push(Self { name: name.into(), ..Self::default() }),
        }
    }

    /// The index of the child that one part of a path names. The part may leave out the unit
    /// address.
    pub(crate) fn lookup(&self, name: &str) -> Option<usize> {
        self.children.position(name).or_else(|| self.children.position_of_stem(name))
    }

    /// Lets this node's members be found without a scan, if there are many.
    pub(crate) fn index(&mut self) {
        self.properties.index();
        self.children.index();
    }

    pub(crate) fn drop_index(&mut self) {
        self.properties.drop_index();
        self.children.drop_index();
    }

    /// Calls `change` for this node and for all below it.
    pub(crate) fn change_all(&mut self, change: fn(&mut Self)) {
        change(self);
        self.children.iter_mut().for_each(|child| child.change_all(change));
    }
}

impl Named for Node {
    fn name(&self) -> &str {
        &self.name
    }
}

impl Named for Property {
    fn name(&self) -> &str {
        &self.0
    }
}
