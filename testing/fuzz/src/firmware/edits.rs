//! Changes to a device tree that keep it well-formed, which a change of its bytes seldom does.
//!
//! `PATH:NAME=VALUE` sets a property, and makes its node. `PATH:NAME` removes the property or the
//! child of that name. `PATH:NAME<OTHER` copies the node at another path there.

use dtbo_apply::{MAX_DEPTH, Node, Tree};

pub fn apply(tree: &mut Tree, edit: &[u8]) -> Option<()> {
    let end: usize = edit.iter().position(|byte| b"=<".contains(byte)).unwrap_or(edit.len());
    let (path, name) = str::from_utf8(&edit[..end]).ok()?.split_once(':')?;
    let copy: Option<Node> = match &edit[end..] {
        [b'<', other @ ..] => Some(tree.node(str::from_utf8(other).ok()?)?.clone()),
        _ => None,
    };
    let steps = path.split('/').filter(|step| !step.is_empty()).take(MAX_DEPTH);
    let node: &mut Node = steps.fold(tree.root_mut(), Node::ensure_child);
    match (&edit[end..], copy) {
        (_, Some(copy)) => copy_into(node.ensure_child(name), &copy, 2),
        ([_, value @ ..], _) => _ = node.set(name, value),
        ([], _) => drop(node.remove_property(name).remove_child(name)),
    }
    Some(())
}

/// Copies only the top levels of a node. Otherwise a few copies of the root would fill the memory.
fn copy_into(node: &mut Node, original: &Node, levels: usize) {
    original.properties().for_each(|(name, value)| _ = node.set(name, value));
    for child in original.children().filter(|_| levels > 1) {
        copy_into(node.ensure_child(child.name()), child, levels - 1);
    }
}

/// For `node` and each node under it, the edits that set its properties to what they are.
pub fn restate(node: &Node, path: &str) -> Vec<Vec<Vec<u8>>> {
    let edit =
        |(name, value): (&str, &[u8])| [format!("{path}:{name}=").as_bytes(), value].concat();
    let below = node.children().flat_map(|it| restate(it, &format!("{path}/{}", it.name())));
    [node.properties().map(edit).collect()].into_iter().chain(below).collect()
}
