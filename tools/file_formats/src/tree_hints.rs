//! What a file that was meant as a device tree or an overlay really holds.

use dtbo_apply::{Node, Tree};

/// Whether `node`, a child of the root, is a fragment of an overlay, active or not.
pub fn is_fragment(node: &Node) -> bool {
    ["__overlay__", "__dormant__"].iter().any(|name| node.child(name).is_some())
}

/// Why applying `overlay` changes nothing, if that is so.
pub fn why_inert(overlay: &Tree) -> Option<String> {
    let nodes = || overlay.root().children();
    if nodes().any(|node| node.child("__overlay__").is_some()) {
        return None;
    }
    let has_target =
        |node: &&Node| node.property("target").or(node.property("target-path")).is_some();
    Some(if let Some(dormant) = nodes().find(|node| is_fragment(node)) {
        format!(
            "has only dormant fragments, so it changes nothing; to turn {} on, rename its \
             __dormant__ to __overlay__",
            dormant.name()
        )
    } else if let Some(empty) = nodes().find(has_target) {
        format!("changes nothing: {} has a target, and no node named __overlay__", empty.name())
    } else {
        "has no fragments, so it changes nothing; an overlay has its changes inside `&label { };` \
         or `&{/path} { };`, and a whole tree is not one"
            .into()
    })
}
