//! dtc, and a form of a tree in which order does not count.

use std::collections::BTreeMap;
use std::process::Command;

use dtbo_apply::Node;

/// Compiles source with labels exported.
pub fn dtc(source: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("/dts-v1/;\n{source}")).unwrap();
    let output = Command::new("dtc").args(["-q", "-@", "-I", "dts"]).arg(file.path()).output();
    let output = output.expect("dtc is missing: install device-tree-compiler");
    assert!(output.status.success(), "{source}\n{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Every node as `path/` and every property as `path/name`, with its value.
pub fn flat(node: &Node) -> BTreeMap<String, Vec<u8>> {
    let mut all = BTreeMap::from([("/".to_owned(), vec![])]);
    all.extend(node.properties().map(|(name, value)| (format!("/{name}"), value.to_vec())));
    for child in node.children() {
        all.extend(flat(child).into_iter().map(|(k, v)| (format!("/{}{k}", child.name()), v)));
    }
    all
}
