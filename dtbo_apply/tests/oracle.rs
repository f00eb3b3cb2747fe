//! Seeded random trees and stacks of overlays, applied by us and by the system's libfdt.
//!
//! No overlay here labels a node that has a phandle already: libfdt 1.6 replaces that phandle,
//! while later versions keep it, as we do. `overlay.rs` covers that case.

mod common;

use std::collections::BTreeMap;
use std::fmt::Write;

use common::flat;
use dtbo_apply::{Node, Tree};
use fastrand::Rng;
use test_support::dtc;

struct Generator {
    rng: Rng,
    /// Every path in the tree so far, with its label. The root's path is empty.
    nodes: BTreeMap<String, Option<String>>,
    labels: Vec<String>,
}

impl Generator {
    /// The body of the node at `path`. Names come from a small set, so that overlays collide.
    fn body(&mut self, path: &str, depth: usize) -> String {
        let mut text = String::new();
        for name in ["p", "status", "vendor,a-name-well-above-31-characters", "#q"] {
            let value = match self.rng.u8(..9) {
                0 => String::new(),
                1 => format!(r#" = "{}""#, "s".repeat(self.rng.usize(..9))),
                2 => format!(" = <{} {}>", self.reference(), self.reference()),
                3 => format!(" = [aa], <{}>", self.reference()),
                _ => continue,
            };
            write!(text, "{name}{value}; ").unwrap();
        }
        for name in ["a", "b@1", "b@2", "c@f00"] {
            if self.rng.usize(..6) < depth {
                let path = format!("{path}/{name}");
                let label = self.label(&path);
                write!(text, "{label}{name} {{ {} }}; ", self.body(&path, depth - 1)).unwrap();
            }
        }
        text
    }

    fn reference(&mut self) -> String {
        self.rng.choice(&self.labels).map_or("7".into(), |label| format!("&{label}"))
    }

    fn label(&mut self, path: &str) -> String {
        let label = self.nodes.entry(path.into()).or_default();
        if label.is_some() || self.rng.bool() {
            return String::new();
        }
        self.labels.push(format!("l{}", self.labels.len()));
        format!("{}: ", label.insert(self.labels.last().unwrap().clone()))
    }

    fn overlay(&mut self) -> String {
        let mut text = String::from("/plugin/; / { ");
        for index in 0..self.rng.usize(1..5) {
            let (path, label) = self.rng.choice(self.nodes.clone()).unwrap();
            let target = match (label, self.rng.u8(..4)) {
                (Some(label), 0 | 1) => format!("target = <&{label}>"),
                (_, 2) if !path.is_empty() => {
                    format!(r#"target-path = "{}""#, path.replace("@f00", ""))
                }
                _ => format!(r#"target-path = "/{}""#, path.trim_start_matches('/')),
            };
            let label = if self.rng.u8(..4) == 0 { self.label(&path) } else { String::new() };
            let body = self.body(&path, 2);
            write!(text, "f@{index} {{ {target}; {label}__overlay__ {{ {body} }}; }}; ").unwrap();
        }
        text + "};"
    }
}

/// Applies `overlay` both ways, and returns libfdt's result if both took it.
fn both(base: &[u8], overlay: &Tree, case: &str) -> Option<Vec<u8>> {
    let before = Tree::parse(base).unwrap();
    let mut ours = before.clone();
    match (ours.apply(overlay), libfdt_bindgen::apply(base, &overlay.to_bytes().unwrap())) {
        (Ok(()), Ok(theirs)) => {
            assert_eq!(flat(ours.root()), flat(Tree::parse(&theirs).unwrap().root()), "{case}");
            Some(theirs)
        }
        (Err(_), Err(_)) => {
            assert_eq!(ours, before, "{case}");
            None
        }
        (ours, theirs) => panic!("{case}: we say {ours:?}, libfdt says {:?}", theirs.map(drop)),
    }
}

/// Removes one random node or property. Local fixups stay: without one a fragment lands on another
/// node, and may label it again.
fn prune(node: &mut Node, rng: &mut Rng) {
    let children = node.children().map(Node::name).filter(|name| *name != "__local_fixups__");
    let child = rng.choice(children.map(str::to_owned).collect::<Vec<_>>());
    let property = rng.choice(node.properties().map(|p| p.0.to_owned()).collect::<Vec<_>>());
    match (child, property, rng.u8(..5)) {
        (Some(child), _, 0) => drop(node.remove_child(&child)),
        (_, Some(property), 1) | (None, Some(property), _) => _ = node.remove_property(&property),
        (Some(child), ..) => prune(node.ensure_child(&child), rng),
        (None, None, _) => {}
    }
}

#[test]
fn random_stacks_give_libfdt_s_trees_and_broken_ones_its_verdicts() {
    let (mut refused, mut with_local_fixups) = (0, 0);
    for seed in 0..400 {
        let nodes = BTreeMap::from([(String::new(), None)]);
        let mut generator = Generator { rng: Rng::with_seed(seed), nodes, labels: vec![] };
        let mut base = dtc(&format!("/ {{ {} }};", generator.body("", 3)));
        for level in 0..3 {
            let source = generator.overlay();
            let case = format!("seed {seed}, overlay {level}: {source}");
            let overlay = Tree::parse(&dtc(&source)).unwrap();
            with_local_fixups += usize::from(overlay.node("/__local_fixups__").is_some());
            for _ in 0..5 {
                let mut broken = overlay.clone();
                prune(broken.root_mut(), &mut generator.rng);
                refused += usize::from(both(&base, &broken, &format!("pruned {case}")).is_none());
            }
            base = both(&base, &overlay, &case).expect(&case);
        }
    }
    assert!(refused > 1000 && with_local_fixups > 300, "{refused} {with_local_fixups}");
}
