//! The ways in which a tree can be malformed.

use alloc::string::String;

use crate::{MAX_DEPTH, MAX_ITEMS, MAX_MEMBERS, MAX_NAME_SIZE};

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
