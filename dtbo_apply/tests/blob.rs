//! Reading and writing blobs: real ones, hand-broken ones and randomly damaged ones.

mod common;

use common::flat;
use dtbo_apply::{Blob, Error, MAX_DEPTH, MAX_ITEMS, MAX_MEMBERS, Tree};
use test_support::{decompile, dtc, real_trees, vector};

const BEGIN: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;
const END: u32 = 9;
const A: u32 = u32::from_be_bytes(*b"a\0\0\0");

/// A blob with these tokens, whose strings are "p" at offset 0 and again at 2.
fn raw(tokens: &[u32]) -> Vec<u8> {
    let size = 4 * tokens.len() as u32;
    let header = [0xd00d_feed, 60 + size, 56, 56 + size, 40, 17, 16, 0, 4, size, 0, 0, 0, 0];
    header.iter().chain(tokens).flat_map(|word| word.to_be_bytes()).chain(*b"p\0p\0").collect()
}

fn message(blob: &[u8]) -> String {
    Blob::parse(blob).unwrap_err().to_string()
}

#[test]
fn real_trees_come_back_as_dtc_reads_them() {
    for path in real_trees() {
        let blob = vector(&path);
        let written = Tree::parse(&blob).unwrap().to_bytes().unwrap();
        assert_eq!(libfdt_bindgen::check(&written), Ok(()));
        assert!(decompile(&blob).len() > 3000);
        assert_eq!(decompile(&written), decompile(&blob), "{path:?}");
    }
}

#[test]
fn reservations_and_the_boot_cpu_are_kept() {
    let blob = dtc("/memreserve/ 0x1000 0x2000; / { cpus { cpu@7 { reg = <7>; }; }; };");
    assert_eq!(blob[31], 7);
    assert_eq!(Tree::parse(&blob).unwrap().to_bytes().unwrap(), blob);
}

#[test]
fn edits_are_written() {
    let mut tree = Tree::parse(&dtc("/ { old; same = <1>; gone { }; soc@0 { }; };")).unwrap();
    tree.root_mut().remove_property("old").set_u32("same", 2).remove_child("gone").unwrap();
    let node = tree.node_mut("/soc").unwrap().ensure_child("new");
    node.set_str("s", "text").set_u32s("c", &[1, 2]).set_u64s("d", &[3 << 32]);
    let expected = r#"/ { same = <2>; soc@0 { new { s = "text"; c = <1 2>; d = <3 0>; }; }; };"#;
    let written = Tree::parse(&tree.to_bytes().unwrap()).unwrap();
    assert_eq!(written, Tree::parse(&dtc(expected)).unwrap());
}

#[test]
fn paths_take_aliases_and_abbreviations() {
    let source = r#"/ { aliases { s = "/soc"; loop = "loop"; }; soc@0 { u@1 { }; u { }; }; };"#;
    let tree = Tree::parse(&dtc(source)).unwrap();
    let name = |path| tree.node(path).map(|node| node.name());
    assert_eq!(["/", "s", "s/u@1", "/soc//u/"].map(name), ["", "soc@0", "u@1", "u"].map(Some));
    assert_eq!(["", "loop", "soc", "/soc@1", "/so"].map(name), [None; 5]);
}

#[test]
fn nops_are_skipped_everywhere() {
    let tokens = [BEGIN, 0, NOP, PROPERTY, 0, 0, NOP, BEGIN, A, NOP, END_NODE, NOP, END_NODE];
    let blob = raw(&[&[NOP], &tokens[..], &[NOP, END]].concat());
    let all = flat(Tree::parse(&blob).unwrap().root());
    assert_eq!(all.keys().collect::<Vec<_>>(), ["/", "/a/", "/p"]);
}

#[test]
fn a_broken_structure_is_refused() {
    let in_root = |tokens: &[u32]| message(&raw(&[&[BEGIN, 0], tokens, &[END_NODE, END]].concat()));
    assert_eq!(in_root(&[END_NODE, BEGIN, 0]), "/: nothing may follow the root node");
    assert_eq!(message(&raw(&[BEGIN, A, END_NODE, END])), "/: the root node must have no name");
    for tail in [&[BEGIN][..], &[END, END]] {
        let blob = raw(&[&[BEGIN, 0, END_NODE], tail].concat());
        assert_eq!(message(&blob), "/: nothing may follow the root node");
    }
    assert_eq!(message(&raw(&[END])), "/: the root node must come first");
    assert_eq!(in_root(&[BEGIN, A, END_NODE, BEGIN, A, END_NODE]), "/: a is there twice");
    assert_eq!(in_root(&[BEGIN, A, PROPERTY, 0, 0, PROPERTY, 0, 2]), "/a: p is there twice");
    let late = [BEGIN, A, END_NODE, PROPERTY, 0, 0];
    assert_eq!(in_root(&late), "/: properties must come before children");
    assert_eq!(in_root(&[PROPERTY, u32::MAX, 0]), "/: the structure block ends early");
    assert_eq!(in_root(&[BEGIN, A]), "/: a token is neither a node nor a property");
    for name in [1, 4, u32::MAX] {
        assert!(in_root(&[PROPERTY, 0, name]).starts_with("/: a name is not"));
    }
    for name in [b"\0\0\0\0", b"a/b\0", b"\x1b[m\0", b"\xc3\xa9\0\0"] {
        assert!(
            in_root(&[BEGIN, u32::from_be_bytes(*name), END_NODE]).starts_with("/: a name is not")
        );
    }
}

#[test]
fn a_broken_header_is_refused() {
    let with = |field: usize, value: u32| {
        let mut blob = raw(&[BEGIN, 0, END_NODE, END]);
        blob[4 * field..][..4].copy_from_slice(&value.to_be_bytes());
        Blob::parse(&blob).err()
    };
    assert_eq!([with(6, 17), with(6, 18)], [None, Some(Error::Version(17))]);
    let with = |field, value| with(field, value).unwrap();
    assert_eq!(with(0, 0), Error::Magic);
    assert_eq!(with(1, 77), Error::Truncated { declared: 77, available: 76 });
    assert_eq!(with(5, 16), Error::Version(16));
    for (field, value) in [(1, 0), (4, 0), (4, 44), (4, 56), (4, u32::MAX), (12, 1)] {
        assert_eq!(with(field, value), Error::Block("reservation list"));
    }
    for (field, value) in [(2, 57), (2, 48), (2, u32::MAX - 3), (9, u32::MAX)] {
        assert_eq!(with(field, value), Error::Block("structure block"));
    }
    for (field, value) in [(3, 60), (3, u32::MAX), (8, u32::MAX)] {
        assert_eq!(with(field, value), Error::Block("strings block"));
    }
}

#[test]
fn limits_hold_exactly() {
    let deep = |depth| {
        let inner = [[BEGIN, A].repeat(depth - 1), [END_NODE].repeat(depth)].concat();
        Blob::parse(&raw(&[&[BEGIN, 0], &inner[..], &[END]].concat())).err()
    };
    assert_eq!([deep(MAX_DEPTH), deep(MAX_DEPTH + 1)], [None, Some(Error::TooDeep)]);

    let mut tree = Tree::new();
    for group in 0..255 {
        let node = tree.root_mut().ensure_child(&group.to_string());
        (0..256).for_each(|index| _ = node.set(&index.to_string(), &[]));
    }
    assert_eq!(Blob::parse(&tree.to_bytes().unwrap()).unwrap().items(), MAX_ITEMS);
    tree.root_mut().set("more", &[]);
    assert_eq!(tree.to_bytes(), Err(Error::TooMany));

    let mut tree = Tree::new();
    (0..MAX_MEMBERS).for_each(|index| _ = tree.root_mut().set(&index.to_string(), &[]));
    assert!(tree.to_bytes().is_ok());
    tree.root_mut().set("more", &[]);
    assert_eq!(tree.to_bytes(), Err(Error::TooWide { path: "/".into() }));

    for (name, fits) in [("n".repeat(255), true), ("n".repeat(256), false), ("a\0b".into(), false)]
    {
        let mut tree = Tree::new();
        tree.root_mut().set(&name, &[]);
        assert_eq!(tree.to_bytes().is_ok(), fits);
    }
}

#[test]
fn what_survives_damage_is_read_whole_and_satisfies_libfdt() {
    let trees: Vec<_> = real_trees().iter().map(|path| vector(path)).collect();
    let mut rng = fastrand::Rng::with_seed(4);
    let mut accepted = 0;
    for round in 0..20_000 {
        let mut bytes = trees[round % trees.len()].clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..if round % 4 == 0 { 56 } else { bytes.len() });
            bytes[at] = if rng.bool() { rng.u8(..10) } else { rng.u8(..) };
        }
        if let Ok(blob) = Blob::parse(&bytes) {
            accepted += 1;
            assert_eq!(flat(Tree::from(blob).root()).len(), blob.items(), "round {round}");
            assert_eq!(libfdt_bindgen::check(&bytes), Ok(()), "round {round}");
        }
    }
    assert!((2000..18_000).contains(&accepted), "{accepted}");
}
