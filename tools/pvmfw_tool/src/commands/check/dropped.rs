//! What the host gave that the guest does not get. The firmware writes a new tree, with names and
//! phandles of its own, so this compares the two.

use anyhow::Result;
use dtbo_apply::{Node, Tree};
use pvmfw_core::kernel_arguments;
use serde_json::{Value, json};
use terminal::{NOTABLE, text};

/// Properties that hold a tree's own phandles or paths, and the arguments, which are listed singly.
const RENUMBERED: [&str; 13] = [
    "phandle",
    "linux,phandle",
    "interrupt-parent",
    "interrupt-map",
    "clocks",
    "memory-region",
    "msi-map",
    "msi-parent",
    "cpu",
    "operating-points-v2",
    "iommus",
    "stdout-path",
    "bootargs",
];
/// More siblings of one name than this are counted, not listed. The JSON has them all.
const MAX_LISTED: usize = 3;

#[derive(Default)]
struct Dropped {
    nodes: Vec<String>,
    properties: Vec<String>,
    replaced: Vec<String>,
}

pub fn print(host: &[u8], guest: &[u8], facts: &mut Value) -> Result<()> {
    let (host, guest) = (Tree::parse(host)?, Tree::parse(guest)?);
    let mut dropped = Dropped::default();
    dropped.compare(host.root(), guest.root(), "");
    let Dropped { nodes, properties, replaced } = dropped;
    let (offered, line) = (bootargs(&host), bootargs(&guest));
    let is_gone = |argument: &&[u8]| kernel_arguments(line).all(|kept| kept != *argument);
    let arguments: Vec<_> = kernel_arguments(offered).filter(is_gone).map(text).collect();

    for (label, list) in [
        ("dropped nodes: ", &summarise(&nodes)),
        ("dropped properties: ", &properties),
        ("replaced properties: ", &replaced),
        ("dropped arguments: ", &arguments),
    ] {
        if !list.is_empty() {
            report!(NOTABLE, label; "{}", list.join(" "))?;
        }
    }
    if !arguments.is_empty() {
        report!("  to pass them, sign them with --cmdline, or make the guest --debuggable")?;
    }
    report!("command line: {}", text(line))?;
    facts["dropped"] = json!({ "nodes": nodes, "properties": properties, "arguments": arguments });
    facts["replaced"] = replaced.into();
    facts["command_line"] = text(line).into();
    Ok(())
}

fn bootargs(tree: &Tree) -> &[u8] {
    let value = tree.root().child("chosen").and_then(|chosen| chosen.property("bootargs"));
    value.and_then(|value| value.split(|&byte| byte == 0).next()).unwrap_or_default()
}

impl Dropped {
    fn compare(&mut self, host: &Node, guest: &Node, path: &str) {
        for (name, value) in host.properties().filter(|(name, _)| !name.ends_with("phandle")) {
            match guest.property(name) {
                None => self.properties.push(format!("{path}/{name}")),
                Some(new) if new != value && !RENUMBERED.contains(&name) => {
                    self.replaced.push(format!("{path}/{name}"));
                }
                Some(_) => {}
            }
        }
        // Each of the guest's nodes stands for one of the host's, and the surest sign goes first.
        let mut unpaired: Vec<_> = guest.children().collect();
        let mut pairs: Vec<_> = host.children().map(|child| (child, None)).collect();
        for is_same in [has_same_address, has_same_id, has_same_name, is_same_kind] {
            for (child, twin) in pairs.iter_mut().filter(|(_, twin)| twin.is_none()) {
                let index = unpaired.iter().position(|other| is_same(child, other));
                *twin = index.map(|index| unpaired.remove(index));
            }
        }
        for (child, twin) in pairs {
            let path = format!("{path}/{}", child.name());
            match twin {
                Some(twin) => self.compare(child, twin, &path),
                None => self.nodes.push(path),
            }
        }
    }
}

fn has_same_address(host: &Node, guest: &Node) -> bool {
    let [ours, theirs] =
        [host, guest].map(|node| node.property("reg").map(|reg| reg.get(..8).unwrap_or(reg)));
    ours.is_some() && ours == theirs && (kind(host) == kind(guest) || stem(host) == stem(guest))
}

/// An assigned device has the name and the kind that the VM DTBO gives it, without an address.
fn stem(node: &Node) -> Option<&str> {
    node.name().split('@').next()
}

/// The pvIOMMUs are numbered afresh.
fn has_same_id(host: &Node, guest: &Node) -> bool {
    host.property("id").is_some_and(|id| guest.property("id") == Some(id))
        && kind(host) == kind(guest)
}

fn has_same_name(host: &Node, guest: &Node) -> bool {
    host.name() == guest.name() && host.property("id") == guest.property("id")
}

fn is_same_kind(host: &Node, guest: &Node) -> bool {
    kind(host).is_some()
        && kind(host) == kind(guest)
        && host.property("reg").or(host.property("id")).is_none()
}

fn kind(node: &Node) -> Option<&[u8]> {
    let list = node.property("device_type").or(node.property("compatible"))?;
    list.split(|&byte| byte == 0).next()
}

fn summarise(paths: &[String]) -> Vec<String> {
    let stem = |path: &str| path.rsplit_once('@').map_or(path, |(stem, _)| stem).to_owned();
    let runs = paths.chunk_by(|first, second| stem(first) == stem(second));
    let shorten = |run: &[String]| match run {
        [first, ..] if run.len() > MAX_LISTED => vec![format!("{}@*({})", stem(first), run.len())],
        _ => run.to_vec(),
    };
    runs.flat_map(shorten).collect()
}
