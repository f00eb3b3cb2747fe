//! Turns a tree into a blob.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use crate::layout::{COMPATIBLE_VERSION, Header, MAGIC, RESERVATION_SIZE, VERSION, token};
use crate::{Error, HEADER_SIZE, MAX_DEPTH, Node, Tree, validate};

pub(crate) fn flatten(tree: &Tree) -> Result<Vec<u8>, Error> {
    let mut out =
        Writer { blob: vec![0; HEADER_SIZE], strings: Vec::new(), names: BTreeMap::new() };
    out.padded(&tree.reservations);
    out.padded(&[0; RESERVATION_SIZE]);
    let structure_offset = narrow(out.blob.len())?;
    out.node(&tree.root, 1)?;
    out.word(token::END);
    let strings_offset = narrow(out.blob.len())?;

    let mut blob = out.blob;
    blob.extend_from_slice(&out.strings);
    let header = Header {
        magic: MAGIC.into(),
        total_size: narrow(blob.len())?.into(),
        structure_offset: structure_offset.into(),
        strings_offset: strings_offset.into(),
        reservations_offset: narrow(HEADER_SIZE)?.into(),
        version: VERSION.into(),
        compatible_version: COMPATIBLE_VERSION.into(),
        boot_cpu: tree.boot_cpu.into(),
        strings_size: narrow(out.strings.len())?.into(),
        structure_size: (strings_offset - structure_offset).into(),
    };
    blob[..HEADER_SIZE].copy_from_slice(header.as_bytes());
    validate::validate(&blob)?;
    Ok(blob)
}

struct Writer<'a> {
    blob: Vec<u8>,
    strings: Vec<u8>,
    /// The offset of each name that is in `strings` already.
    names: BTreeMap<&'a str, usize>,
}

impl<'a> Writer<'a> {
    fn node(&mut self, node: &'a Node, depth: usize) -> Result<(), Error> {
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        self.word(token::BEGIN_NODE);
        push_name(&mut self.blob, node.name());
        self.padded(&[]);
        for (name, value) in node.properties() {
            let offset = *self.names.entry(name).or_insert(self.strings.len());
            if offset == self.strings.len() {
                push_name(&mut self.strings, name);
            }
            self.word(token::PROPERTY);
            self.word(narrow(value.len())?);
            self.word(narrow(offset)?);
            self.padded(value);
        }
        node.children().try_for_each(|child| self.node(child, depth + 1))?;
        self.word(token::END_NODE);
        Ok(())
    }

    fn word(&mut self, word: u32) {
        self.padded(&word.to_be_bytes());
    }

    fn padded(&mut self, bytes: &[u8]) {
        self.blob.extend_from_slice(bytes);
        self.blob.resize(self.blob.len().next_multiple_of(4), 0);
    }
}

/// A NUL inside would end the name early, so it becomes a byte that validation refuses.
fn push_name(out: &mut Vec<u8>, name: &str) {
    out.extend(name.bytes().map(|byte| byte.max(1)));
    out.push(0);
}

fn narrow(size: usize) -> Result<u32, Error> {
    size.try_into().or(Err(Error::TooLarge))
}
