//! One pass over a whole blob, after which no two readers can see different trees in it.
//!
//! The `fdt` crate does the reading, but it checks only what a query touches, takes a cut node for
//! the end of a list, and adds the header's offsets and sizes without a check.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::FromBytes;

use crate::layout::{Header, MAGIC, RESERVATION_SIZE, VERSION, token};
use crate::{HEADER_SIZE, MAX_DEPTH, MAX_ITEMS, MAX_MEMBERS, MAX_NAME_SIZE};

/// Why bytes are not a tree, or a tree cannot be written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("this is not a flattened device tree: the magic is missing")]
    Magic,
    #[error("the tree takes {declared} bytes, but there are only {available}")]
    Truncated { declared: usize, available: usize },
    #[error("version {0} of the format is not supported")]
    Version(u32),
    #[error("the {0} is misaligned, unended, outside the tree or on top of another block")]
    Block(&'static str),
    #[error("{path}: {rule}")]
    Structure { path: String, rule: &'static str },
    #[error("{path}: {name} is there twice")]
    Duplicate { path: String, name: String },
    #[error("{path}: a name is not 1 to {MAX_NAME_SIZE} printable characters without a slash")]
    Name { path: String },
    #[error("{path}: there are more than {MAX_MEMBERS} properties or children")]
    TooWide { path: String },
    #[error("nodes are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("there are more than {MAX_ITEMS} nodes and properties")]
    TooMany,
    #[error("the tree does not fit in 4 GiB")]
    TooLarge,
}

/// What the pass learns on its way.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary<'a> {
    pub bytes: &'a [u8],
    /// The memory reservations, without their end mark.
    pub reservations: &'a [u8],
    pub boot_cpu: u32,
    pub items: usize,
    pub content_size: usize,
}

pub(crate) fn header(bytes: &[u8]) -> Result<&Header, Error> {
    if !bytes.starts_with(&MAGIC.to_be_bytes()) {
        return Err(Error::Magic);
    }
    let cut = Error::Truncated { declared: HEADER_SIZE, available: bytes.len() };
    Ok(Header::ref_from_prefix(bytes).or(Err(cut))?.0)
}

pub(crate) fn validate(bytes: &[u8]) -> Result<Summary<'_>, Error> {
    let header = header(bytes)?;
    let (declared, available) = (header.total_size.get() as usize, bytes.len());
    let bytes = bytes.get(..declared).ok_or(Error::Truncated { declared, available })?;
    if header.version < VERSION || header.compatible_version > VERSION {
        return Err(Error::Version(header.version.get()));
    }

    let mut taken = Vec::new();
    let mut block = |name, offset: u32, size: Option<usize>, alignment| {
        let start = offset as usize;
        let range = size.and_then(|size| Some(start..start.checked_add(size)?));
        let clear = |range: &Range<usize>| {
            taken
                .iter()
                .all(|other: &Range<usize>| other.end <= range.start || range.end <= other.start)
        };
        let range = range
            .filter(|range| HEADER_SIZE <= start && range.end <= declared && clear(range))
            .filter(|_| offset.is_multiple_of(alignment))
            .ok_or(Error::Block(name))?;
        taken.push(range.clone());
        Ok(range)
    };
    let offset = header.reservations_offset.get();
    let list = bytes.get(offset as usize..).unwrap_or_default().as_chunks().0;
    let count = list.iter().position(|entry| *entry == [0; RESERVATION_SIZE]);
    let list = block("reservation list", offset, count.map(|n| (n + 1) * RESERVATION_SIZE), 8)?;
    let size = Some(header.structure_size.get() as usize);
    let structure = block("structure block", header.structure_offset.get(), size, 4)?;
    let size = Some(header.strings_size.get() as usize);
    let strings = block("strings block", header.strings_offset.get(), size, 1)?;

    let content_size = structure.len() + strings.len();
    let walk = Walk { bytes, structure, strings, open: Vec::new(), items: 0 };
    Ok(Summary {
        bytes,
        reservations: &bytes[list.start..list.end - RESERVATION_SIZE],
        boot_cpu: header.boot_cpu.get(),
        items: walk.run()?,
        content_size,
    })
}

/// A node whose end has not been reached. Names are offsets into the blob, kept sorted by text.
#[derive(Default)]
struct OpenNode {
    name: u32,
    properties: Vec<u32>,
    children: Vec<u32>,
}

struct Walk<'a> {
    bytes: &'a [u8],
    /// What is left of the structure block.
    structure: Range<usize>,
    strings: Range<usize>,
    open: Vec<OpenNode>,
    items: usize,
}

impl Walk<'_> {
    fn run(mut self) -> Result<usize, Error> {
        if self.token()? != token::BEGIN_NODE {
            return Err(self.broken("the root node must come first"));
        }
        let name = self.structure.start as u32;
        if self.word()? >> 24 != 0 {
            return Err(self.broken("the root node must have no name"));
        }
        self.enter(name)?;
        while !self.open.is_empty() {
            match self.token()? {
                token::BEGIN_NODE => self.child()?,
                token::PROPERTY => self.property()?,
                token::END_NODE => drop(self.open.pop()),
                _ => return Err(self.broken("a token is neither a node nor a property")),
            }
        }
        if self.token()? != token::END || !self.structure.is_empty() {
            return Err(self.broken("nothing may follow the root node"));
        }
        Ok(self.items)
    }

    fn child(&mut self) -> Result<(), Error> {
        let (name, size) = self.name(self.structure.clone())?;
        self.skip(size + 1)?;
        self.remember(name, |parent| &mut parent.children)?;
        self.enter(name)
    }

    fn enter(&mut self, name: u32) -> Result<(), Error> {
        if self.open.len() == MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        self.open.push(OpenNode { name, ..OpenNode::default() });
        self.count()
    }

    fn property(&mut self) -> Result<(), Error> {
        if self.open.last().is_some_and(|node| !node.children.is_empty()) {
            return Err(self.broken("properties must come before children"));
        }
        let (size, name) = (self.word()? as usize, self.word()? as usize);
        self.skip(size)?;
        let (name, _) = self.name(self.strings.start.saturating_add(name)..self.strings.end)?;
        self.remember(name, |node| &mut node.properties)?;
        self.count()
    }

    /// The offset and the size of the name at the start of `within`.
    fn name(&self, within: Range<usize>) -> Result<(u32, usize), Error> {
        let start = within.start;
        let mut text = self.bytes.get(within).unwrap_or_default().iter().take(MAX_NAME_SIZE + 1);
        match text.position(|&byte| !byte.is_ascii_graphic() || byte == b'/') {
            // The blob's size is a u32, so every offset within it is one too.
            Some(size @ 1..) if self.bytes[start + size] == 0 => Ok((start as u32, size)),
            _ => Err(Error::Name { path: self.path() }),
        }
    }

    fn remember(
        &mut self,
        name: u32,
        list: fn(&mut OpenNode) -> &mut Vec<u32>,
    ) -> Result<(), Error> {
        let bytes = self.bytes;
        let Some(known) = self.open.last_mut().map(list) else { return Ok(()) };
        match known.binary_search_by(|&other| text(bytes, other).cmp(text(bytes, name))) {
            Ok(_) => Err(Error::Duplicate { path: self.path(), name: text(bytes, name).collect() }),
            Err(_) if known.len() == MAX_MEMBERS => Err(Error::TooWide { path: self.path() }),
            Err(place) => {
                known.insert(place, name);
                Ok(())
            }
        }
    }

    fn count(&mut self) -> Result<(), Error> {
        self.items += 1;
        if self.items > MAX_ITEMS { Err(Error::TooMany) } else { Ok(()) }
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
        let at = self.skip(4)?;
        Ok(crate::as_u32(&self.bytes[at..at + 4]).unwrap_or_default())
    }

    /// Steps over `size` bytes and their padding, and returns where they start.
    fn skip(&mut self, size: usize) -> Result<usize, Error> {
        let start = self.structure.start;
        let size = size.checked_next_multiple_of(4).filter(|&size| size <= self.structure.len());
        self.structure.start +=
            size.ok_or_else(|| self.broken("the structure block ends early"))?;
        Ok(start)
    }

    fn broken(&self, rule: &'static str) -> Error {
        Error::Structure { path: self.path(), rule }
    }

    fn path(&self) -> String {
        let mut path = String::new();
        for node in self.open.iter().skip(1) {
            path.push('/');
            path.extend(text(self.bytes, node.name));
        }
        if path.is_empty() { "/".into() } else { path }
    }
}

/// The characters of a name that has been checked.
fn text(bytes: &[u8], name: u32) -> impl Iterator<Item = char> {
    bytes.iter().skip(name as usize).take_while(|&&byte| byte != 0).map(|&byte| byte.into())
}
