//! Flattened device trees and their overlays.
//!
//! A [`Blob`] is a tree that has been validated once, whole, and is then read in place. That suits
//! hostile input, because a `Blob` takes no memory in proportion to the tree's size. A [`Tree`]
//! owns its content, can be edited, and takes overlays.
//!
//! ```
//! use dtbo_apply::Tree;
//!
//! let mut overlay = Tree::new();
//! let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
//! fragment.ensure_child("__overlay__").set_u32("answer", 42);
//!
//! let mut tree = Tree::parse(&Tree::new().to_bytes()?)?;
//! tree.apply(&overlay)?;
//! assert_eq!(tree.root().property("answer"), Some(&[0, 0, 0, 42][..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod blob;
mod error;
mod index;
mod layout;
mod members;
mod node;
mod overlay;
mod tree;
mod validate;
mod walk;
mod write;

pub use blob::{Blob, NodeRef};
pub use error::Error;
pub use node::Node;
pub use overlay::OverlayError;
pub use tree::Tree;

/// The size of a blob's header, which is enough for [`Blob::declared_size`].
pub const HEADER_SIZE: usize = size_of::<layout::Header>();
/// The most levels of nodes, the root among them.
pub const MAX_DEPTH: usize = 64;
/// The most nodes and properties in a tree.
pub const MAX_ITEMS: usize = 65536;
/// The most properties in one node, and the most children.
pub const MAX_MEMBERS: usize = 8192;
/// The most bytes in a name.
pub const MAX_NAME_SIZE: usize = 255;

/// The text of a property that holds exactly one UTF-8 string.
pub fn as_str(value: &[u8]) -> Option<&str> {
    core::ffi::CStr::from_bytes_with_nul(value).ok()?.to_str().ok()
}

/// The number in a property that holds exactly one cell.
pub fn as_u32(value: &[u8]) -> Option<u32> {
    value.try_into().ok().map(u32::from_be_bytes)
}

/// The names under which a node gives its phandle, in order of precedence.
const PHANDLE_NAMES: [&str; 2] = ["phandle", "linux,phandle"];

/// Sorts names by heap sort, which takes a tenth of the code of `slice::sort`, and which no hostile
/// order can slow down.
fn sorted(names: alloc::vec::Vec<&[u8]>) -> alloc::vec::Vec<&[u8]> {
    alloc::collections::BinaryHeap::from(names).into_sorted_vec()
}

/// The phandle of the node whose properties `property` looks up.
fn phandle<'a>(property: impl Fn(&str) -> Option<&'a [u8]>) -> Option<u32> {
    PHANDLE_NAMES.iter().find_map(|name| as_u32(property(name)?)).filter(|&phandle| phandle != 0)
}
