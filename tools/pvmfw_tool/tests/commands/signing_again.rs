//! `sign` drops nothing of an earlier signature: neither the input's, nor the output's.

use avb::HashTree;
use serde_json::json;

use crate::concerns::{assert_refuses, assert_warns};
use crate::containers::add_footer;
use crate::folder::{self, SIGN, Without};

const AGAIN: &str = "sign --key key --kernel old";

#[test]
fn a_setting_of_the_input_is_not_dropped() {
    let folder = folder::new();
    for (flags, what) in [
        ("--name web", "the property com.android.virt.name:web"),
        ("--name web --updatable", "the property pvmfw.sealing:versioned"),
        ("--rollback-index 7", "the rollback index 7"),
        ("--prop a:b", "the property a:b"),
        ("--console none", "--console none"),
        ("--cmdline ro", "the arguments \"ro\""),
        ("--initrd initrd", "the initrd"),
        ("--initrd initrd --rootfs initrd --out-rootfs disk", "the verified root"),
    ] {
        folder.without("old").run(&format!("{SIGN} {flags} -o old"));
        let old = folder.read("old");
        for same in ["--keep", flags] {
            assert!(folder.without("out").make(&format!("{AGAIN} {same}")) == old, "{flags}");
        }
        let refused = format!("drops-setting: {what}, which --keep carries over");
        for output in ["new", "old"] {
            assert_refuses(&folder, &format!("{AGAIN} -o {output}"), &[&refused]);
        }
    }
}

#[test]
fn a_setting_that_a_flag_replaces_is_reported_and_not_refused() {
    let folder = folder::new();
    let flags = "--name vm --prop a:b --initrd initrd --rollback-index 7 --cmdline ro";
    folder.run(&format!("{SIGN} {flags} -o old"));
    let other = "--name other --prop a:c --initrd initrd --rollback-index 0 --cmdline quiet";
    let facts = assert_warns(&folder, &format!("{AGAIN} {other} -o out"), &[]);
    let name = "the property com.android.virt.name:vm";
    assert_eq!(
        facts["lost"],
        json!(["rollback index 7", name, "the property a:b", "the command line \"ro\""])
    );

    let kept = "--name vm --prop a:b";
    let facts = assert_refuses(&folder, &format!("{AGAIN} {kept} -o out"), &["drops-setting"]);
    let lost = ["rollback index 7", "a digest of initrd_normal", "the command line \"ro\""];
    assert_eq!(facts["lost"], json!(lost));
    assert!(folder.read("out") == folder.make(&format!("{SIGN} {kept}")));

    let text = folder.run("sign --key key --kernel out --allow drops-setting -o again");
    assert!(text.contains("lacks what the old one had: the property a:b"), "{text}");
    assert_eq!(folder.json("sign --key key --kernel again -o last")["lost"], json!([]));
}

#[test]
fn what_keep_cannot_carry_over_is_refused() {
    let folder = folder::new();
    folder.write("old", &folder.read("kernel"));
    let tree = HashTree::new("system", 8192, 12288..16384, &[0xab; 32]);
    add_footer(&folder, "old", "boot", |builder| _ = builder.hash_tree(&tree));
    let refused = "drops-setting: a hash tree descriptor, which --keep cannot carry over";
    assert_refuses(&folder, &format!("{AGAIN} --keep -o out"), &[refused]);
}

#[test]
fn the_guest_that_an_output_replaces_keeps_its_identity() {
    let folder = folder::new();
    let capability = "--prop com.android.virt.cap:secretkeeper_protection";
    let flags = format!("--name web --updatable --rollback-index 7 --console none {capability}");
    let old = folder.make(&format!("{SIGN} {flags}"));
    for (from, to, refused) in [
        ("--name web --updatable ", "", Some("com.android.virt.name:web")),
        (" --updatable", "", Some("pvmfw.sealing:versioned")),
        (" --rollback-index 7", "", Some("the rollback index 7")),
        (" --console none", "", Some("--console none")),
        (capability, "--prop a:b", Some("com.android.virt.cap")),
        ("7", "8 --initrd initrd --cmdline ro", None),
        ("7", "0", None),
        ("web", "mail", None),
        ("none", "log", None),
    ] {
        folder.write("guest", &old);
        let sign = format!("{SIGN} {} -o guest", flags.replace(from, to));
        let refused = refused.map(|what| format!("drops-setting: {what}"));
        assert_refuses(&folder, &sign, refused.as_deref().as_slice());
    }
}

#[test]
fn keep_replaces_an_earlier_release_and_not_a_later_one() {
    let folder = folder::new();
    for (index, refused) in [(4, &[][..]), (5, &[]), (4, &["drops-setting: the rollback index 5"])]
    {
        folder.run(&format!("{SIGN} --name web --rollback-index {index} -o old"));
        assert_refuses(&folder, &format!("{AGAIN} --keep -o release"), refused);
    }
}

#[test]
fn a_debug_initrd_is_neither_dropped_nor_given_the_normal_secrets() {
    let folder = folder::new();
    folder.write("debug", b"an initrd with a shell");
    let (mode, gone) = ("drops-setting: debug mode", "drops-setting: the debug initrd");
    for (before, after, refused) in [
        ("initrd --debug-initrd debug", "debug", mode),
        ("initrd --debug-initrd debug", "initrd", gone),
        ("debug --debuggable", "debug --console log", mode),
        ("debug --debuggable", "debug --console log --salt 01", mode),
    ] {
        folder.without("old new").run(&format!("{SIGN} --initrd {before} -o old"));
        assert_warns(&folder, &format!("{AGAIN} --keep --initrd {before} -o old"), &[]);
        assert_refuses(&folder, &format!("{AGAIN} --keep --initrd {after} -o new"), &[refused]);
    }
    assert_refuses(&folder, &format!("{SIGN} --initrd debug -o old"), &[mode]);
}

#[test]
fn an_output_with_padding_behind_its_footer_counts_too() {
    let folder = folder::new();
    folder.run(&format!("{SIGN} --name web -o guest"));
    folder.shell("truncate -s +1M guest");
    assert_refuses(&folder, &format!("{SIGN} -o guest"), &["drops-setting: name:web"]);
}
