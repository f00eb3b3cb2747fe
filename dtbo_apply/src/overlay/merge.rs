//! Merges each fragment into its target.
//!
//! A node of the tree that has a phandle keeps it, since other nodes may refer to it. The overlay's
//! phandle for that node is then replaced. Which phandles are replaced is known only after the
//! merge, because a fragment may target what an earlier one creates. So if any were, the references
//! to them are corrected and the fragments are merged once more, which changes nothing else.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::{CONTENT, OverlayError, references};
use crate::tree::Route;
use crate::{MAX_DEPTH, Node, PHANDLE_NAMES, Tree, as_str, as_u32};

/// The overlay's phandles that were replaced, each with the one that the tree kept.
#[derive(Default)]
struct Replaced(Vec<(u32, u32)>);

impl Replaced {
    fn current(&self, phandle: u32) -> u32 {
        self.0.iter().find(|pair| pair.0 == phandle).map_or(phandle, |pair| pair.1)
    }
}

/// The overlay's fragments, each with its `__overlay__` node.
pub(super) fn fragments(overlay: &Tree) -> impl Iterator<Item = (&Node, &Node)> {
    overlay.root.children().filter_map(|fragment| Some((fragment, fragment.child(CONTENT)?)))
}

/// Merges all [`fragments`] into `tree`, and returns the target of each.
pub(super) fn merge_fragments(
    tree: &mut Tree,
    overlay: &mut Tree,
) -> Result<Vec<Route>, OverlayError> {
    let mut replaced = Replaced::default();
    let mut targets = Vec::new();
    for (fragment, content) in fragments(overlay) {
        let target = find_target(tree, fragment, &replaced)?;
        merge_at(tree, &target, (fragment, content), &mut replaced)?;
        targets.push(target);
    }
    if !replaced.0.is_empty() {
        references::rewrite_local(overlay, &|phandle| replaced.current(phandle))?;
        for (fragment, target) in fragments(overlay).zip(&targets) {
            merge_at(tree, target, fragment, &mut Replaced::default())?;
        }
    }
    Ok(targets)
}

fn merge_at(
    tree: &mut Tree,
    target: &[usize],
    (fragment, content): (&Node, &Node),
    replaced: &mut Replaced,
) -> Result<(), OverlayError> {
    let into = tree.at_mut(target).ok_or_else(|| no_target(fragment))?;
    merge(into, content, target.len() + 1, replaced)
}

fn no_target(fragment: &Node) -> OverlayError {
    OverlayError::NoTarget { fragment: fragment.name().into() }
}

fn merge(
    into: &mut Node,
    from: &Node,
    depth: usize,
    replaced: &mut Replaced,
) -> Result<(), OverlayError> {
    if depth > MAX_DEPTH {
        return Err(OverlayError::TooDeep);
    }
    let kept = into.phandle();
    replaced.0.extend(from.phandle().zip(kept));
    for (name, value) in from.properties() {
        match kept {
            Some(phandle) if PHANDLE_NAMES.contains(&name) => into.set_u32(name, phandle),
            _ => into.set(name, value),
        };
    }
    for child in from.children() {
        let twin = into.child_at_or_new(into.lookup(child.name()), child.name());
        merge(twin, child, depth + 1, replaced)?;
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

fn find_target(tree: &Tree, fragment: &Node, replaced: &Replaced) -> Result<Route, OverlayError> {
    let missing = |target| OverlayError::MissingTarget { fragment: fragment.name().into(), target };
    match Target::of(fragment) {
        None => Err(no_target(fragment)),
        Some(Target::Path(path)) => {
            tree.route(path).ok_or_else(|| missing(path.as_bytes().escape_ascii().to_string()))
        }
        Some(Target::Phandle(phandle)) => find_phandle(&tree.root, replaced.current(phandle))
            .ok_or_else(|| missing(format!("phandle {phandle:#x}"))),
    }
}

fn find_phandle(node: &Node, phandle: u32) -> Option<Route> {
    if node.phandle() == Some(phandle) {
        return Some(Route::new());
    }
    node.children().enumerate().find_map(|(index, child)| {
        let mut route = find_phandle(child, phandle)?;
        route.insert(0, index);
        Some(route)
    })
}
