//! Device trees and overlays.

use std::path::Path;

use anyhow::Result;
use dtbo_apply::{Node, Tree};
use file_formats::tree;
use serde_json::Value;

use super::{Secrets, introduce};

const SEEDS: [&str; 2] = ["rng-seed", "kaslr-seed"];

pub(super) fn blob(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "device tree", "describes a VM, as `check --dtb`");
    let parsed = Tree::parse(file)?;
    if tree::is_overlay(&parsed) {
        introduce(facts, "overlay", "changes a tree, as `pack --dtbo` or `run --overlay`");
        let labels = parsed.root().child("__fixups__").into_iter().flat_map(Node::properties);
        facts["needs_labels"] = labels.map(|(label, _)| label).collect();
    }
    facts["root"] = node(parsed.root(), secrets);
    Ok(())
}

/// Describes device tree source. Source that includes other files is not compiled, since a file
/// that is only being inspected must not make dtc read others.
pub(super) fn source(text: &[u8], path: &Path, secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "device tree source", "is compiled by dtc wherever a tree or an overlay goes");
    if text.windows(4).any(|word| word == b"/inc") {
        return Ok(());
    }
    blob(&tree::compile(text, path)?, secrets, facts)
}

/// A node as a JSON object. Each child's key starts with a slash, which no property's name can.
fn node(parent: &Node, secrets: Secrets) -> Value {
    let show =
        |name, bytes| if SEEDS.contains(&name) { secrets.show(bytes) } else { value(bytes).into() };
    let properties = parent.properties().map(|(name, bytes)| (name.into(), show(name, bytes)));
    let children = parent.children().map(|it| (format!("/{}", it.name()), node(it, secrets)));
    Value::Object(properties.chain(children).collect())
}

/// A property's value as dtc would write it: strings, cells or bytes.
fn value(bytes: &[u8]) -> String {
    let text = bytes.strip_suffix(&[0]).and_then(|text| str::from_utf8(text).ok());
    let is_text = |part: &str| !part.is_empty() && !part.contains(char::is_control);
    match (text.filter(|text| text.split('\0').all(is_text)), bytes.as_chunks()) {
        _ if bytes.is_empty() => String::new(),
        (Some(text), _) => {
            text.split('\0').map(|part| format!("{part:?}")).collect::<Vec<_>>().join(", ")
        }
        (None, (cells, [])) => {
            let cells = cells.iter().map(|&cell| format!("{:#x}", u32::from_be_bytes(cell)));
            format!("<{}>", cells.collect::<Vec<_>>().join(" "))
        }
        (None, _) => format!("[{}]", hex::encode(bytes)),
    }
}
