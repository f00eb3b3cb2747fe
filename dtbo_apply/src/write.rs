//! Turns a tree into a blob. It measures first and allocates once, because a growing buffer would
//! need half as much again, which a firmware's heap may not have.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use crate::layout::{COMPATIBLE_VERSION, Header, MAGIC, RESERVATION_SIZE, VERSION, token};
use crate::{Error, HEADER_SIZE, MAX_DEPTH, Node, Tree, validate};

const WORD: usize = 4;

pub(crate) fn flatten(tree: &Tree) -> Result<Vec<u8>, Error> {
    let mut strings = Strings::default();
    let structure_size = strings.measure(&tree.root, 1)? + WORD;
    let structure_offset = HEADER_SIZE + tree.reservations.len() + RESERVATION_SIZE;
    let strings_offset = structure_offset + structure_size;
    let total_size = strings_offset + strings.size;
    // No other size or offset is larger, so from here on each fits a word.
    u32::try_from(total_size).or(Err(Error::TooLarge))?;
    let field = |size: usize| (size as u32).into();
    let header = Header {
        magic: MAGIC.into(),
        total_size: field(total_size),
        structure_offset: field(structure_offset),
        strings_offset: field(strings_offset),
        reservations_offset: field(HEADER_SIZE),
        version: VERSION.into(),
        compatible_version: COMPATIBLE_VERSION.into(),
        boot_cpu: tree.boot_cpu.into(),
        strings_size: field(strings.size),
        structure_size: field(structure_size),
    };

    let mut blob = Vec::with_capacity(total_size);
    for part in [header.as_bytes(), &tree.reservations, &[0; RESERVATION_SIZE]] {
        blob.extend_from_slice(part);
    }
    push_node(&mut blob, &tree.root, &strings);
    push_word(&mut blob, token::END);
    blob.resize(total_size, 0);
    for (name, offset) in &strings.offsets {
        blob[strings_offset + offset..]
            .iter_mut()
            .zip(name_bytes(name))
            .for_each(|(to, from)| *to = from);
    }
    validate::validate(&blob)?;
    Ok(blob)
}

/// The names of properties, each once, in the order of their first use.
#[derive(Default)]
struct Strings<'a> {
    offsets: BTreeMap<&'a str, usize>,
    size: usize,
}

impl<'a> Strings<'a> {
    /// Collects the names under `node`, and returns its size in the structure block.
    fn measure(&mut self, node: &'a Node, depth: usize) -> Result<usize, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        let mut size = 2 * WORD + (node.name().len() + 1).next_multiple_of(WORD);
        for (name, value) in node.properties() {
            if *self.offsets.entry(name).or_insert(self.size) == self.size {
                self.size += name.len() + 1;
            }
            size += 3 * WORD + value.len().next_multiple_of(WORD);
        }
        node.children().try_fold(size, |size, child| Ok(size + self.measure(child, depth + 1)?))
    }
}

fn push_node(blob: &mut Vec<u8>, node: &Node, strings: &Strings<'_>) {
    push_word(blob, token::BEGIN_NODE);
    blob.extend(name_bytes(node.name()).chain([0]));
    for (name, value) in node.properties() {
        let offset = strings.offsets.get(name).copied().unwrap_or(strings.size);
        for word in [token::PROPERTY, value.len() as u32, offset as u32] {
            push_word(blob, word);
        }
        blob.extend_from_slice(value);
    }
    node.children().for_each(|child| push_node(blob, child, strings));
    push_word(blob, token::END_NODE);
}

/// Pads whatever came before.
fn push_word(blob: &mut Vec<u8>, word: u32) {
    blob.resize(blob.len().next_multiple_of(WORD), 0);
    blob.extend_from_slice(&word.to_be_bytes());
}

/// A NUL inside would end the name early, so it becomes a byte that validation refuses.
fn name_bytes(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().map(|byte| byte.max(1))
}
