//! Nodes with so many members that an overlay finds them through an index.

mod common;

use common::flat;
use dtbo_apply::{Node, Tree, as_u32};
use fastrand::Rng;
use test_support::dtc;

fn tree(source: &str) -> Tree {
    Tree::parse(&dtc(source)).unwrap()
}

/// `text` for each number below `count`, in a random order, with the number in the place of `%`.
fn each(rng: &mut Rng, count: usize, text: &str) -> String {
    let mut all: Vec<_> = (0..count).map(|n| text.replace('%', &n.to_string())).collect();
    rng.shuffle(&mut all);
    all.concat()
}

#[test]
fn wide_overlays_give_libfdt_s_trees() {
    for (seed, count) in (0..).zip([1, 15, 16, 17, 18, 40, 200]) {
        let rng = &mut Rng::with_seed(seed);
        let (properties, nodes) =
            (each(rng, count, "p% = <%>;"), each(rng, count, "l%: n%@% { };"));
        let base = dtc(&format!("/ {{ {properties} {nodes} empty {{ }}; }};"));
        let fragments = [
            "&l% { by-label = <&l%>; new%: child { }; };",
            "&{/n%} { by-path = <&new%>; };",
            "&{/} { p% = <&new%>; q%; };",
            "&{/empty} { q%; added%: m@% { }; };",
            "&{/empty/m@%} { again = <&added%>; };",
        ];
        let source = fragments.map(|text| each(rng, count, text)).concat();
        let overlay = dtc(&format!("/plugin/; {source}"));
        let ours =
            Tree::parse(&base).unwrap().with_overlay(Tree::parse(&overlay).unwrap()).unwrap();
        let theirs = Tree::parse(&libfdt_bindgen::apply(&base, &overlay).unwrap()).unwrap();
        assert_eq!(flat(ours.root()), flat(theirs.root()), "{count}");
        assert_eq!(ours, Tree::parse(&ours.to_bytes().unwrap()).unwrap());
    }
}

#[test]
fn a_short_name_means_the_exact_node_or_else_the_first() {
    let others: String = (0..40).rev().map(|n| format!("a@{n} {{ }}; b@{n} {{ }};")).collect();
    let base = tree(&format!("/ {{ {others} b {{ }}; }};"));
    let merged = base.with_overlay(tree("/plugin/; &{/a} { x; }; &{/b} { x; };")).unwrap();
    let marked = merged.root().children().filter(|node| node.property("x").is_some());
    assert_eq!(marked.map(Node::name).collect::<Vec<_>>(), ["a@39", "b"]);
}

#[test]
fn a_phandle_that_is_there_twice_means_the_first_node() {
    let mut base = tree("/ { a { b { }; }; c { }; };");
    for path in ["/c", "/a/b"] {
        base.node_mut(path).unwrap().set_u32("phandle", 7);
    }
    let merged = base.with_overlay(tree("/ { f { target = <7>; __overlay__ { x = <1>; }; }; };"));
    assert_eq!(as_u32(&flat(merged.unwrap().root())["/a/b/x"]), Some(1));
}

#[test]
fn a_node_of_the_result_can_be_replaced_by_one_of_another_name() {
    let nodes = each(&mut Rng::with_seed(0), 40, "n% { };");
    let mut merged = tree(&format!("/ {{ {nodes} }};")).with_overlay(Tree::new()).unwrap();
    *merged.node_mut("/n3").unwrap() = Node::default().ensure_child("other").clone();
    assert!(merged.node("/other").is_some() && merged.node("/n3").is_none());
}
