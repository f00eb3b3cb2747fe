//! Overlays that fill the config data, in the shapes that take the most memory while they are
//! applied: long lists, and long ways to phandles and to the fragments' targets.

use config_header::Entry;
use crosvm_tests::largest;
use dtbo_apply::{Node, Tree};

use crate::vm;

const DEPTH: usize = 60;

/// Adds a fragment for the root, with `DEPTH` nodes inside each other, and returns the last.
fn bottom<'a>(overlay: &'a mut Tree, name: &str) -> &'a mut Node {
    let fragment = overlay.root_mut().ensure_child(name).set_str("target-path", "/");
    (0..DEPTH).fold(fragment.ensure_child("__overlay__"), |node, _| node.ensure_child("n"))
}

fn label(parent: &mut Node, count: u32, first_phandle: u32) {
    for number in 0..count {
        let node = parent.ensure_child(&format!("a-name-of-17@{number:04}"));
        node.set_u32("phandle", first_phandle + number);
    }
}

/// `highest` is the highest phandle in the tree, by which those of an overlay are raised.
fn overlays(highest: u32) -> [Tree; 6] {
    let mut all = [(); 6].map(|()| Tree::new());
    let [children, properties, phandles, relabelled, by_phandle, by_path] = &mut all;
    let parent = bottom(children, "f");
    (0..2490).for_each(|number| _ = parent.ensure_child(&format!("a-name-of-17@{number:04}")));
    let parent = bottom(properties, "f");
    (0..2490).for_each(|number| _ = parent.set(&format!("a-name-of-17{number:04}"), &[]));
    label(bottom(phandles, "f"), 1248, 1);
    label(bottom(relabelled, "f"), 608, 1);
    label(bottom(relabelled, "g"), 608, 1000);

    label(bottom(by_phandle, "f"), 499, 1);
    for number in 1..=499 {
        let fragment = by_phandle.root_mut().ensure_child(&format!("f{number}"));
        fragment.set_u32("target", highest + number).ensure_child("__overlay__");
    }
    bottom(by_path, "f");
    let aliases = by_path.node_mut("/f/__overlay__").unwrap().ensure_child("aliases");
    aliases.set_str("deep", &"/n".repeat(DEPTH));
    for number in 0..830 {
        let fragment = by_path.root_mut().ensure_child(&format!("f{number}"));
        fragment.set_str("target-path", "deep").ensure_child("__overlay__");
    }
    all
}

fn highest_phandle(node: &Node) -> u32 {
    node.children().map(highest_phandle).fold(node.phandle().unwrap_or(0), u32::max)
}

#[test]
fn the_heap_holds_the_widest_and_the_deepest_overlays_beside_the_largest_tree() {
    let host = largest::trees().0;
    let boot = |vm: crosvm_tests::Vm| vm.under_crosvm(0x8200_0000, host.clone()).run().booted();
    for overlay in overlays(highest_phandle(boot(vm()).tree().root())) {
        let outcome = boot(vm().blobs(&[(Entry::Overlay, &overlay.to_bytes().unwrap())]));
        assert!(outcome.tree().node(&"/n".repeat(DEPTH)).is_some());
    }
}
