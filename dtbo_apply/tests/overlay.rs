//! Overlay semantics, one rule at a time, on trees that dtc compiles.

mod common;

use common::flat;
use dtbo_apply::{OverlayError, Tree, as_str, as_u32};
use test_support::dtc;

const BASE: &str = "/ { a: a { x = <1>; }; b: b@1 { to-a = <&a>; }; plain { }; };";

fn tree(source: &str) -> Tree {
    Tree::parse(&dtc(source)).unwrap()
}

fn applied(overlays: &[&str]) -> Tree {
    let mut base = tree(BASE);
    for source in overlays {
        base.apply(&tree(&format!("/plugin/; {source}"))).unwrap();
    }
    base
}

fn cell(tree: &Tree, path: &str) -> u32 {
    as_u32(&flat(tree.root())[path]).unwrap()
}

fn symbol<'a>(tree: &'a Tree, label: &str) -> Option<&'a str> {
    as_str(tree.node("/__symbols__")?.property(label)?)
}

/// The error of an overlay whose first fragment is good, so that a failure has something to undo.
fn refusal(rest: &str) -> String {
    let good = r#"f0 { target-path = "/a"; __overlay__ { x = <2>; }; };"#;
    let mut base = tree(BASE);
    let error = base.apply(&tree(&format!("/ {{ {good} {rest} }};"))).unwrap_err();
    assert_eq!(base, tree(BASE));
    error.to_string()
}

#[test]
fn targets_are_labels_or_paths() {
    let tree = applied(&["&a { x = <2>; }; &{/b} { y = <3>; n { to-b = <&b>; }; };"]);
    assert_eq!([cell(&tree, "/a/x"), cell(&tree, "/b@1/y")], [2, 3]);
    assert_eq!(cell(&tree, "/b@1/n/to-b"), cell(&tree, "/b@1/phandle"));
}

#[test]
fn new_phandles_go_above_the_old_ones() {
    let tree = applied(&["&{/} { n: n { }; m { to-n = <&n>; }; };"]);
    assert_eq!([cell(&tree, "/n/phandle"), cell(&tree, "/m/to-n")], [3, 3]);
}

#[test]
fn a_node_keeps_its_phandle_and_the_overlay_follows() {
    let early = "&{/plain} { before = <&again>; };";
    let tree = applied(&[&format!("{early} &{{/}} {{ again: a {{ me = <&again>; }}; }};")]);
    let paths = ["/a/phandle", "/b@1/to-a", "/plain/before", "/a/me"];
    assert_eq!(paths.map(|path| cell(&tree, path)), [1; 4]);
    assert_eq!(symbol(&tree, "again"), Some("/a"));
}

#[test]
fn a_fragment_may_target_what_an_earlier_one_made_or_relabelled() {
    let tree = applied(&[r#"/ {
        f0 { target-path = "/"; __overlay__ { n: n { }; again: a { }; }; };
        f1 { target = <&n>; __overlay__ { one = <1>; }; };
        f2 { target-path = "/"; __overlay__ { twice: n { }; }; };
        f3 { target = <&twice>; __overlay__ { two = <&twice>; }; };
        f4 { target = <&again>; __overlay__ { three = <3>; }; };
    };"#]);
    assert_eq!([cell(&tree, "/n/one"), cell(&tree, "/a/three")], [1, 3]);
    assert_eq!(cell(&tree, "/n/two"), cell(&tree, "/n/phandle"));
}

#[test]
fn overlays_stack() {
    let tree = applied(&["&b { n: n { }; };", "&n { m: m { }; };", "&a { to-m = <&m>; };"]);
    assert_eq!([symbol(&tree, "n"), symbol(&tree, "m")], [Some("/b@1/n"), Some("/b@1/n/m")]);
    assert_eq!(cell(&tree, "/a/to-m"), cell(&tree, "/b@1/n/m/phandle"));
}

#[test]
fn labels_may_be_on_the_content_or_outside_it() {
    let first = r#"/ {
        outer: f0 { target-path = "/plain"; beside: note { }; on: __overlay__ { }; };
        f1 { target-path = "/"; root: __overlay__ { }; };
    };"#;
    let tree = applied(&[first, "&on { x = <5>; };"]);
    let labels = ["on", "root", "outer", "beside"].map(|label| symbol(&tree, label));
    assert_eq!(labels, [Some("/plain/"), Some("/"), None, None]);
    assert_eq!(cell(&tree, "/plain/x"), 5);
}

#[test]
fn a_bad_target_is_named_and_changes_nothing() {
    let with = |target: &str| refusal(&format!("f1 {{ {target} __overlay__ {{ }}; }};"));
    assert_eq!(
        with(r#"target-path = "/no\x1b";"#),
        r"f1 targets /no\x1b, which is not in the tree"
    );
    assert_eq!(with("target = <9>;"), "f1 targets phandle 0x9, which is not in the tree");
    for target in ["", "target = <0xffffffff>;", "target = <1 1>;", "target-path = [2f];"] {
        assert_eq!(with(target), "f1 has no valid target or target-path");
    }
}

#[test]
fn bad_fixups_are_named_and_change_nothing() {
    let x = "/f0/__overlay__:x";
    let places = ["", "/f0", "/f0:", x, "/f0::0", "/no:x:0", "/f0:no:0"].map(String::from);
    let offsets = ["", "1", "0x0", "0 ", "-1", "4294967296"].map(|offset| format!("{x}:{offset}"));
    for place in places.iter().chain(&offsets) {
        let message = refusal(&format!(r#"__fixups__ {{ a = "{place}"; }};"#));
        assert!(message.starts_with("__fixups__/a does not name"), "{place}: {message}");
    }
    assert!(
        refusal(&format!(r#"__fixups__ {{ no = "{x}:0"; }};"#)).starts_with("the label no is not")
    );

    for (local, name) in
        [("no { };", "no"), ("y = <0>;", "y"), ("x = <1>;", "x"), ("x = [00];", "x")]
    {
        let message =
            refusal(&format!("__local_fixups__ {{ f0 {{ __overlay__ {{ {local} }}; }}; }};"));
        assert!(message.starts_with(&format!("{name} in __local_fixups__")), "{message}");
    }
}

#[test]
fn bad_symbols_are_named_and_change_nothing() {
    for value in [r#""f0""#, "<1>", r#""/no/__overlay__/x""#] {
        let message = refusal(&format!("__symbols__ {{ s = {value}; }};"));
        assert_eq!(message, "the overlay's __symbols__/s is not a path into the overlay");
    }
    let mut base = tree(r#"/ { n { }; __symbols__ { n = "/n"; }; };"#);
    let error = base.apply(&tree("/plugin/; &n { };"));
    assert_eq!(error, Err(OverlayError::DanglingLabel { label: "n".into() }));
}

#[test]
fn phandles_and_depth_can_run_out() {
    for phandle in ["0xfffffffd", "0xfffffffe"] {
        assert!(
            refusal(&format!("n {{ phandle = <{phandle}>; }};")).starts_with("the phandle of n")
        );
    }
    let chain = |depth| "n { ".repeat(depth) + &"}; ".repeat(depth);
    let mut base = tree(&format!("/ {{ {} }};", chain(40)));
    let mut deepen =
        |by| base.apply(&tree(&format!("/plugin/; &{{{}}} {{ {} }};", "/n".repeat(40), chain(by))));
    assert_eq!([deepen(23), deepen(24)], [Ok(()), Err(OverlayError::TooDeep)]);
}
