//! Overlays, as dtc writes them and libfdt applies them.

mod merge;
mod phandles;
mod references;
mod symbols;

use alloc::string::String;

use crate::{MAX_DEPTH, Node, Tree};

/// The child of a fragment that holds what is merged into the target.
const CONTENT: &str = "__overlay__";
const SYMBOLS: &str = "__symbols__";

/// Why an overlay cannot be applied. Every text in it is printable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum OverlayError {
    #[error("{fragment} has no valid target or target-path")]
    NoTarget { fragment: String },
    #[error("{fragment} targets {target}, which is not in the tree")]
    MissingTarget { fragment: String, target: String },
    #[error("the label {label} is not in the tree's __symbols__")]
    MissingLabel { label: String },
    #[error("the label {label} names no node that has a phandle")]
    DanglingLabel { label: String },
    #[error("__fixups__/{label} does not name cells of the overlay as path:property:offset")]
    Fixup { label: String },
    #[error("{name} in __local_fixups__ matches no node or cell of the overlay")]
    LocalFixup { name: String },
    #[error("the overlay's __symbols__/{label} is not a path into the overlay")]
    Symbol { label: String },
    #[error("the phandle of {node} is not one valid cell, or no number is left for it")]
    Phandle { node: String },
    #[error("the result would be nested more than {MAX_DEPTH} deep")]
    TooDeep,
}

impl Tree {
    /// Applies an overlay. On an error the tree is as it was.
    ///
    /// The time grows with the size of both trees. On bare metal, where memory is scarcer than time,
    /// a node's members are scanned for each name, so the time grows with the square of their number.
    pub fn apply(&mut self, overlay: &Self) -> Result<(), OverlayError> {
        *self = self.clone().with_overlay(overlay.clone())?;
        Ok(())
    }

    /// Like [`apply`](Self::apply), but copies neither tree. After an error both are gone.
    pub fn with_overlay(mut self, mut overlay: Self) -> Result<Self, OverlayError> {
        self.root.change_all(Node::index);
        overlay.root.change_all(Node::index);
        references::renumber(&mut overlay, references::highest_phandle(&self.root))?;
        references::resolve_labels(&mut overlay, &self)?;
        let targets = merge::merge_fragments(&mut self, &mut overlay)?;
        symbols::export(&mut self, &overlay, &targets)?;
        self.root.change_all(Node::drop_index);
        Ok(self)
    }
}
