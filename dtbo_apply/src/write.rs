//! Turns a tree into a blob. It measures first and allocates once, because a growing buffer would
//! need half as much again, which a firmware's heap may not have.

use alloc::vec::Vec;
use core::num::Saturating;

use zerocopy::IntoBytes;

use crate::layout::{COMPATIBLE_VERSION, Header, MAGIC, RESERVATION_SIZE, VERSION, token};
use crate::{Error, HEADER_SIZE, MAX_DEPTH, Node, Tree, sorted, validate};

const WORD: usize = 4;

/// A size that saturates, so that one check of the total catches every overflow.
type Size = Saturating<usize>;

impl Tree {
    /// The tree as a blob. It fails if [`Blob::parse`](crate::Blob::parse) would refuse the result.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        flatten(self)
    }
}

fn flatten(tree: &Tree) -> Result<Vec<u8>, Error> {
    let mut names = Vec::new();
    let structure_size = measure(&tree.root, MAX_DEPTH, &mut names)? + Saturating(WORD);
    let mut strings = Strings::new(names);
    let strings_size = strings.full_size();
    let structure_offset = Saturating(HEADER_SIZE + tree.reservations.len() + RESERVATION_SIZE);
    let strings_offset = structure_offset + structure_size;
    let total_size = strings_offset + strings_size;
    // No other size or offset is larger, so from here on each fits a word.
    u32::try_from(total_size.0).or(Err(Error::TooLarge))?;
    let field = |size: Size| (size.0 as u32).into();
    let header = Header {
        magic: MAGIC.into(),
        total_size: field(total_size),
        structure_offset: field(structure_offset),
        strings_offset: field(strings_offset),
        reservations_offset: field(Saturating(HEADER_SIZE)),
        version: VERSION.into(),
        compatible_version: COMPATIBLE_VERSION.into(),
        boot_cpu: tree.boot_cpu.into(),
        strings_size: field(strings_size),
        structure_size: field(structure_size),
    };

    let mut blob = Vec::with_capacity(total_size.0);
    for part in [header.as_bytes(), &tree.reservations, &[0; RESERVATION_SIZE]] {
        blob.extend_from_slice(part);
    }
    push_node(&mut blob, &tree.root, &mut strings);
    push_word(&mut blob, token::END);
    blob.append(&mut strings.block);
    drop(strings);
    validate::validate(&blob)?;
    Ok(blob)
}

/// The size of `node` in the structure block. The names of its properties go into `names`.
fn measure<'a>(node: &'a Node, levels: usize, names: &mut Vec<&'a [u8]>) -> Result<Size, Error> {
    let below = levels.checked_sub(1).ok_or(Error::TooDeep)?;
    let padded = |size: usize| Saturating(size.div_ceil(WORD)) * Saturating(WORD);
    let mut size = Saturating(2 * WORD) + padded(node.name().len().saturating_add(1));
    for (name, value) in node.properties() {
        names.push(name.as_bytes());
        size += Saturating(3 * WORD) + padded(value.len());
    }
    for child in node.children() {
        size += measure(child, below, names)?;
    }
    Ok(size)
}

/// The strings block: each name once, in the order of first use.
struct Strings<'a> {
    /// The names in sorted order, each with its offset in `block` once it has been written.
    names: Vec<(&'a [u8], Option<u32>)>,
    block: Vec<u8>,
}

impl<'a> Strings<'a> {
    fn new(names: Vec<&'a [u8]>) -> Self {
        let mut names = sorted(names);
        names.dedup();
        Self { names: names.into_iter().map(|name| (name, None)).collect(), block: Vec::new() }
    }

    fn full_size(&self) -> Size {
        self.names.iter().map(|(name, _)| Saturating(name.len()) + Saturating(1)).sum()
    }

    fn offset(&mut self, name: &str) -> u32 {
        let end = self.block.len() as u32;
        let index = self.names.partition_point(|(other, _)| *other < name.as_bytes());
        let offset =
            self.names.get_mut(index).map_or(end, |(_, offset)| *offset.get_or_insert(end));
        if offset == end {
            push_name(&mut self.block, name);
        }
        offset
    }
}

fn push_node(blob: &mut Vec<u8>, node: &Node, strings: &mut Strings<'_>) {
    push_word(blob, token::BEGIN_NODE);
    push_name(blob, node.name());
    for (name, value) in node.properties() {
        for word in [token::PROPERTY, value.len() as u32, strings.offset(name)] {
            push_word(blob, word);
        }
        blob.extend_from_slice(value);
    }
    node.children().for_each(|child| push_node(blob, child, strings));
    push_word(blob, token::END_NODE);
}

/// Pads the blob to a whole word, then appends `word`.
fn push_word(blob: &mut Vec<u8>, word: u32) {
    while !blob.len().is_multiple_of(WORD) {
        blob.push(0);
    }
    blob.extend_from_slice(&word.to_be_bytes());
}

/// Appends a name and its NUL. A NUL inside would end the name early, so it becomes a byte that
/// validation refuses.
fn push_name(block: &mut Vec<u8>, name: &str) {
    name.bytes().for_each(|byte| block.push(byte.max(1)));
    block.push(0);
}
