//! Offers an overlay's labels to the overlays that follow it.

use alloc::string::String;

use super::merge::Target;
use super::{CONTENT, OverlayError, SYMBOLS};
use crate::tree::Route;
use crate::{Tree, as_str};

/// Adds the overlay's labels to the tree's, with each fragment's part of a path replaced by that of
/// its target. Labels outside a fragment's content name nothing in the tree, and are left out.
pub(super) fn export(
    tree: &mut Tree,
    overlay: &Tree,
    targets: &[Option<Route>],
) -> Result<(), OverlayError> {
    let Some(symbols) = overlay.root.child(SYMBOLS) else { return Ok(()) };
    tree.root.ensure_child(SYMBOLS);
    for (label, path) in symbols.properties() {
        let malformed = || OverlayError::Symbol { label: label.into() };
        let path = as_str(path).and_then(|path| path.strip_prefix('/')).ok_or_else(malformed)?;
        let mut parts = path.splitn(3, '/');
        let (Some(name), Some(CONTENT), below) = (parts.next(), parts.next(), parts.next()) else {
            continue;
        };
        let found = overlay.root.children.position(name).and_then(|position| {
            overlay.root.children.get(position).zip(targets.get(position)?.as_ref())
        });
        let (fragment, target) = found.ok_or_else(malformed)?;

        let target = match Target::of(fragment) {
            Some(Target::Path(path)) if path != "/" => path.into(),
            _ => path_of(tree, target).ok_or_else(malformed)?,
        };
        // As in libfdt, a label on the content itself gets a path that ends in a slash.
        let path = [&target, "/", below.unwrap_or_default()].concat();
        tree.root.ensure_child(SYMBOLS).set_str(label, &path).index();
    }
    Ok(())
}

/// The path of the node at `route`. The root's path is empty.
fn path_of(tree: &Tree, route: &[u32]) -> Option<String> {
    let (mut node, mut path) = (&tree.root, String::new());
    for &index in route {
        node = node.children.get(index as usize)?;
        path.extend(["/", node.name()]);
    }
    Some(path)
}
