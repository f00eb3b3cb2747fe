//! A form of a tree in which order does not count.

use std::collections::BTreeMap;

use dtbo_apply::Node;

/// Every node as `path/` and every property as `path/name`, with its value.
pub fn flat(node: &Node) -> BTreeMap<String, Vec<u8>> {
    let mut all = BTreeMap::from([("/".to_owned(), vec![])]);
    all.extend(node.properties().map(|(name, value)| (format!("/{name}"), value.to_vec())));
    for child in node.children() {
        all.extend(flat(child).into_iter().map(|(k, v)| (format!("/{}{k}", child.name()), v)));
    }
    all
}
