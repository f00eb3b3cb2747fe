//! What a file that was meant as a device tree or an overlay really holds.

use dtbo_apply::{Node, Tree};

/// Whether `text` is device tree source. Only the first file of a tree need have `/dts-v1/`, and
/// that may be one that it includes.
pub fn is_source(text: &str) -> bool {
    let is_own_line = |line: &str| {
        let node = line.split_once('{').map(|(name, _)| name.trim_end());
        let is_label = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        node.is_some_and(|name| name == "/" || name.strip_prefix('&').is_some_and(is_label))
            || line.starts_with("#include")
                && [".dts", "dt-bindings/"].iter().any(|it| line.contains(it))
    };
    text.contains("/dts-v1/")
        || text.contains("/plugin/")
        || includes(text)
        || text.lines().map(str::trim_start).any(is_own_line)
}

/// Whether `text` has dtc's directive, and not just a path such as `"/usr/include/"`.
fn includes(text: &str) -> bool {
    text.match_indices("/include/").any(|(at, word)| {
        let starts_word =
            !text[..at].ends_with(|c: char| c.is_alphanumeric() || "\"'.".contains(c));
        starts_word && text[at + word.len()..].trim_start().starts_with('"')
    })
}

/// Whether `text` is source that only makes sense inside another file.
pub fn is_part(text: &str) -> bool {
    !text.contains("/dts-v1/") && !includes(text)
}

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
