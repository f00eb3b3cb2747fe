//! One node of an owned tree, with its properties and its children.

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;

use crate::NodeRef;

/// A node of a [`Tree`](crate::Tree). Properties and children keep their order, and new ones go
/// last. Names are matched exactly, and checked when the tree is written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    name: Box<str>,
    properties: Vec<(Box<str>, Box<[u8]>)>,
    pub(crate) children: Vec<Node>,
}

impl Node {
    pub(crate) fn copy(name: Box<str>, node: NodeRef<'_>) -> Self {
        let mut copy = Self { name, ..Self::default() };
        for (name, value) in node.properties() {
            push(&mut copy.properties, (name.into(), value.into()));
        }
        for child in node.children() {
            push(&mut copy.children, Self::copy(child.to_string().into(), child));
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
        self.properties().find_map(|(other, value)| (other == name).then_some(value))
    }

    pub(crate) fn property_mut(&mut self, name: &str) -> Option<&mut Box<[u8]>> {
        self.properties.iter_mut().find_map(|(other, value)| (**other == *name).then_some(value))
    }

    /// The node's phandle.
    pub fn phandle(&self) -> Option<u32> {
        crate::phandle(|name| self.property(name))
    }

    /// Adds or replaces a property.
    pub fn set(&mut self, name: &str, value: &[u8]) -> &mut Self {
        match self.property_mut(name) {
            Some(old) => *old = value.into(),
            None => _ = push(&mut self.properties, (name.into(), value.into())),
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
        self.properties.retain(|(other, _)| **other != *name);
        self
    }

    /// The children.
    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.children.iter()
    }

    /// The child with this name.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children().find(|child| child.name() == name)
    }

    /// The child with this name, which is added if it is not there.
    pub fn ensure_child(&mut self, name: &str) -> &mut Self {
        self.child_at_or_new(self.position(name), name)
    }

    /// Removes a child and all below it.
    pub fn remove_child(&mut self, name: &str) -> Option<Self> {
        self.children.extract_if(.., |child| child.name() == name).next()
    }

    pub(crate) fn child_at_or_new(&mut self, index: Option<usize>, name: &str) -> &mut Self {
        match index {
            Some(index) if index < self.children.len() => &mut self.children[index],
            _ => push(&mut self.children, Self { name: name.into(), ..Self::default() }),
        }
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.children().position(|child| child.name() == name)
    }

    /// The index of the child that one part of a path names. The part may leave out the unit
    /// address.
    pub(crate) fn lookup(&self, name: &str) -> Option<usize> {
        let abbreviates =
            |child: &Self| child.name.split_once('@').is_some_and(|(base, _)| base == name);
        self.position(name).or_else(|| self.children().position(abbreviates))
    }
}

/// Pushes `item`. The capacity doubles from one, where `Vec` would start at four: most lists are
/// short, and a firmware's heap is small.
fn push<T>(list: &mut Vec<T>, item: T) -> &mut T {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len().max(1));
    }
    list.push_mut(item)
}
