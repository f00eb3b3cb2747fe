//! Merges each fragment into its target.
//!
//! A node of the tree that has a phandle keeps it, since other nodes may refer to it. The overlay's
//! phandle for that node is then replaced. Which phandles are replaced is known only after the
//! merge, because a fragment may target what an earlier one creates. So if any were, the references
//! to them are corrected and the fragments are merged once more, which changes nothing else.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::phandles::Phandles;
use super::{CONTENT, OverlayError, references};
use crate::tree::Route;
use crate::{MAX_DEPTH, Node, PHANDLE_NAMES, Tree, as_str, as_u32};

/// Merges the fragments into `tree`. For each child of the overlay's root, returns its target if it
/// is a fragment.
pub(super) fn merge_fragments(
    tree: &mut Tree,
    overlay: &mut Tree,
) -> Result<Vec<Option<Route>>, OverlayError> {
    let mut phandles = Phandles::default();
    for fragment in overlay.root.children() {
        if let Some(Target::Phandle(phandle)) = Target::of(fragment) {
            phandles.want(phandle);
        }
    }
    phandles.see_all(&tree.root, &mut Vec::new());
    let mut targets = Vec::new();
    for fragment in overlay.root.children() {
        let target = fragment.child(CONTENT).map(|_| find_target(tree, fragment, &phandles));
        let target = target.transpose()?;
        merge_at(tree, target.as_deref(), fragment, &mut phandles)?;
        targets.push(target);
    }
    if phandles.any_replaced() {
        references::rewrite_local(overlay, &|phandle| phandles.current(phandle))?;
        for (fragment, target) in overlay.root.children().zip(&targets) {
            merge_at(tree, target.as_deref(), fragment, &mut phandles)?;
        }
    }
    Ok(targets)
}

fn merge_at(
    tree: &mut Tree,
    target: Option<&[u32]>,
    fragment: &Node,
    phandles: &mut Phandles,
) -> Result<(), OverlayError> {
    let Some((target, content)) = target.zip(fragment.child(CONTENT)) else { return Ok(()) };
    let into = tree.at_mut(target).ok_or_else(|| no_target(fragment))?;
    merge(into, content, &mut target.to_vec(), phandles)
}

fn no_target(fragment: &Node) -> OverlayError {
    OverlayError::NoTarget { fragment: fragment.name().into() }
}

/// `route` leads to `into`.
fn merge(
    into: &mut Node,
    from: &Node,
    route: &mut Vec<u32>,
    phandles: &mut Phandles,
) -> Result<(), OverlayError> {
    if route.len() >= MAX_DEPTH {
        return Err(OverlayError::TooDeep);
    }
    let kept = into.phandle();
    for (name, value) in from.properties() {
        match kept {
            Some(phandle) if PHANDLE_NAMES.contains(&name) => into.set_u32(name, phandle),
            _ => into.set(name, value),
        }
        .index();
    }
    match from.phandle().zip(kept) {
        Some((phandle, kept)) => phandles.replace(phandle, kept, route),
        None => phandles.see(into, route),
    }
    for child in from.children() {
        let position = into.lookup(child.name());
        route.push(position.unwrap_or(into.children.len()) as u32);
        merge(into.child_at_or_new(position, child.name()), child, route, phandles)?;
        route.pop();
        into.index();
    }
    Ok(())
}

/// How a fragment names its target. A phandle wins over a path, unless it is 0.
pub(super) enum Target<'a> {
    Phandle(u32),
    Path(&'a str),
}

impl<'a> Target<'a> {
    pub fn of(fragment: &'a Node) -> Option<Self> {
        match fragment.property("target").map_or(Some(0), as_u32)? {
            0 => as_str(fragment.property("target-path")?).map(Self::Path),
            u32::MAX => None,
            phandle => Some(Self::Phandle(phandle)),
        }
    }
}

fn find_target(tree: &Tree, fragment: &Node, phandles: &Phandles) -> Result<Route, OverlayError> {
    let missing = |target| OverlayError::MissingTarget { fragment: fragment.name().into(), target };
    match Target::of(fragment) {
        None => Err(no_target(fragment)),
        Some(Target::Path(path)) => {
            tree.route(path).ok_or_else(|| missing(path.as_bytes().escape_ascii().to_string()))
        }
        Some(Target::Phandle(phandle)) => {
            phandles.route(phandle).ok_or_else(|| missing(format!("phandle {phandle:#x}")))
        }
    }
}
