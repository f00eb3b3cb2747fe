//! The rules of the structure block, checked in one pass.

use alloc::string::String;
use alloc::vec::Vec;

use crate::layout::token;
use crate::{Error, MAX_DEPTH, MAX_ITEMS, MAX_MEMBERS, MAX_NAME_SIZE, sorted};

/// The number of nodes and properties, if the block is well-formed.
pub(crate) fn count_items(structure: &[u8], strings: &[u8]) -> Result<usize, Error> {
    let mut walk = Walk { structure, strings, rest: structure, open: Vec::new(), items: 0 };
    if walk.token()? != token::BEGIN_NODE {
        return Err(walk.broken("the root node must come first"));
    }
    if walk.word()? >> 24 != 0 {
        return Err(walk.broken("the root node must have no name"));
    }
    walk.enter(&[])?;
    while !walk.open.is_empty() {
        match walk.token()? {
            token::BEGIN_NODE => walk.child()?,
            token::PROPERTY => walk.property()?,
            token::END_NODE => walk.leave()?,
            _ => return Err(walk.broken("a token is neither a node nor a property")),
        }
    }
    if walk.token()? != token::END || !walk.rest.is_empty() {
        return Err(walk.broken("nothing may follow the root node"));
    }
    Ok(walk.items)
}

/// A node whose end has not been reached.
struct OpenNode<'a> {
    name: &'a [u8],
    has_children: bool,
    /// Offsets of the names that are checked for duplicates: first those of the node's properties,
    /// in the strings block, and from its first child on those of its children, in the structure
    /// block. Slices would take four times the memory.
    members: Vec<u32>,
}

struct Walk<'a> {
    structure: &'a [u8],
    strings: &'a [u8],
    /// What is left of the structure block.
    rest: &'a [u8],
    open: Vec<OpenNode<'a>>,
    items: usize,
}

impl<'a> Walk<'a> {
    fn child(&mut self) -> Result<(), Error> {
        if !self.has_children() {
            self.end_members()?;
        }
        // The blob's size is a u32, so every offset within it is one too.
        let offset = self.structure.len().abs_diff(self.rest.len()) as u32;
        let name = self.name(self.structure, offset)?;
        self.skip(name.len().saturating_add(1))?;
        self.add_member(offset, true)?;
        self.enter(name)
    }

    fn property(&mut self) -> Result<(), Error> {
        if self.has_children() {
            return Err(self.broken("properties must come before children"));
        }
        let (size, offset) = (self.word()?, self.word()?);
        self.skip(size as usize)?;
        self.name(self.strings, offset)?;
        self.add_member(offset, false)?;
        self.count()
    }

    fn enter(&mut self, name: &'a [u8]) -> Result<(), Error> {
        if self.open.len() == MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        self.open.push(OpenNode { name, has_children: false, members: Vec::new() });
        self.count()
    }

    fn leave(&mut self) -> Result<(), Error> {
        self.end_members()?;
        self.open.pop();
        Ok(())
    }

    fn has_children(&self) -> bool {
        self.open.last().is_some_and(|node| node.has_children)
    }

    fn add_member(&mut self, name: u32, is_child: bool) -> Result<(), Error> {
        match self.open.last_mut().filter(|node| node.members.len() < MAX_MEMBERS) {
            Some(node) => {
                node.has_children = is_child;
                node.members.push(name);
                Ok(())
            }
            None => Err(Error::TooWide { path: self.path() }),
        }
    }

    /// Checks that no name is twice among the open node's `members`, and empties that list.
    fn end_members(&mut self) -> Result<(), Error> {
        let block = if self.has_children() { self.structure } else { self.strings };
        let offsets = self.open.last_mut().map(|node| core::mem::take(&mut node.members));
        let names = offsets.unwrap_or_default().into_iter().map(|offset| self.name(block, offset));
        let mut all = Vec::with_capacity(names.len());
        for name in names {
            all.push(name?);
        }
        match sorted(all).array_windows().find(|[first, second]| first == second) {
            Some([name, _]) => {
                Err(Error::Duplicate { path: self.path(), name: text(name).collect() })
            }
            None => Ok(()),
        }
    }

    fn name(&self, block: &'a [u8], offset: u32) -> Result<&'a [u8], Error> {
        let rest = block.get(offset as usize..).unwrap_or_default();
        let size = rest.iter().position(|&byte| !byte.is_ascii_graphic() || byte == b'/');
        match size.and_then(|size| rest.split_at_checked(size)) {
            Some((name, [0, ..])) if (1..=MAX_NAME_SIZE).contains(&name.len()) => Ok(name),
            _ => Err(Error::Name { path: self.path() }),
        }
    }

    fn count(&mut self) -> Result<(), Error> {
        if self.items >= MAX_ITEMS {
            return Err(Error::TooMany);
        }
        self.items += 1;
        Ok(())
    }

    fn token(&mut self) -> Result<u32, Error> {
        loop {
            match self.word()? {
                token::NOP => {}
                token => return Ok(token),
            }
        }
    }

    fn word(&mut self) -> Result<u32, Error> {
        let (word, rest) = self.rest.split_first_chunk().ok_or_else(|| self.cut_short())?;
        self.rest = rest;
        Ok(u32::from_be_bytes(*word))
    }

    /// Steps over `size` bytes and their padding.
    fn skip(&mut self, size: usize) -> Result<(), Error> {
        let rest = size.checked_next_multiple_of(4).and_then(|size| self.rest.get(size..));
        self.rest = rest.ok_or_else(|| self.cut_short())?;
        Ok(())
    }

    fn cut_short(&self) -> Error {
        self.broken("the structure block ends early")
    }

    fn broken(&self, rule: &'static str) -> Error {
        Error::Structure { path: self.path(), rule }
    }

    fn path(&self) -> String {
        let mut path = String::new();
        for node in self.open.iter().skip(1) {
            path.push('/');
            path.extend(text(node.name));
        }
        if path.is_empty() { "/".into() } else { path }
    }
}

/// The characters of a name that has been checked.
fn text(name: &[u8]) -> impl Iterator<Item = char> {
    name.iter().map(|&byte| byte.into())
}
