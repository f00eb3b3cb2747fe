//! `pack` and `firmware` drop nothing of an earlier image: neither the input's, nor the output's.

use serde_json::json;
use test_support::{dtc, vector};

use crate::concerns::{assert_refuses, assert_warns, assert_warns_and_refuses};
use crate::folder::{self, Folder, PACK, Without};

const RETIRED: &str = "--retired-key 6b517762f006cac5";

fn with_other_key() -> Folder {
    let folder = folder::new();
    folder.write("other", &vector("keys/rsa4096.avbpubkey"));
    folder
}

/// Packs with `before`, and demands this refusal of packing with `after`: from that image, and onto it.
#[track_caller]
fn assert_drops(folder: &Folder, before: &str, after: &str, refused: Option<&str>) {
    let warned = after.contains("--reserved-memory").then_some("blob-by-name");
    folder.without("old new").run(&format!("{PACK} {before} -o old"));
    let pack = format!("{PACK} {after}");
    let call = format!("{} --firmware old -o new", pack.trim_end());
    assert_warns_and_refuses(folder, &call, warned.as_slice(), refused.as_slice());
    // An image is kept for the secrets in its blobs.
    let kept = before.contains("--reserved-memory").then_some("file-kept");
    let warned: Vec<_> = warned.into_iter().chain(kept).collect();
    let call = format!("{} -o old", pack.trim_end());
    assert_warns_and_refuses(folder, &call, &warned, refused.as_slice());
}

#[test]
fn a_minimum_is_neither_dropped_nor_lowered() {
    let folder = folder::new();
    for (flag, before, after, is_lower) in [
        ("--min-rollback-index", "3", "", true),
        ("--min-rollback-index", "3", "2", true),
        ("--min-rollback-index", "3", "web:3", true),
        ("--min-rollback-index", "3", "4", false),
        ("--min-rollback-index", "web:3", "mail:3", true),
        ("--min-rollback-index", "web:3", "web:2", true),
        ("--min-rollback-index", "web:3", "web:3", false),
        ("--min-rollback-index", "web:3", "3", false),
        ("--rkp-rollback-index", "3", "", true),
        ("--rkp-rollback-index", "3", "4", false),
        ("--rollback-policy", "web:3", "web:2", true),
        ("--rollback-policy", "web:forbidden", "web:9", true),
        ("--rollback-policy", "web:3", "web:forbidden", false),
    ] {
        let after = if after.is_empty() { String::new() } else { format!("{flag} {after}") };
        let refused = is_lower.then(|| format!("drops-minimum: {flag} {before}"));
        assert_drops(&folder, &format!("{flag} {before}"), &after, refused.as_deref());
    }
}

#[test]
fn a_retired_key_and_the_config_data_are_not_dropped() {
    let folder = with_other_key();
    folder.write("tree", &dtc("/ { };"));
    for (before, after, refused) in [
        ("--retired-key other", "", &*format!("drops-retired-key: {RETIRED}")),
        ("--dtbo dtbo", "", "drops-setting: its entry 1"),
        ("--vm-dtbo dtbo", "--dtbo dtbo", "drops-setting: its entry 2"),
        ("--reference-dt tree", "", "drops-setting: its entry 3"),
        ("--reserved-memory a:x:initrd", "--reserved-memory b:x:initrd", "drops-setting: a:x"),
        ("--extra-key other", "--extra-key key", "drops-setting: --extra-key 6b517762f006cac5"),
        (
            "--extra-key other --rollback-policy a:1:0",
            "--extra-key other --rollback-policy a:1",
            "drops-setting: the key of --rollback-policy a:1",
        ),
        ("--rollback-policy a:1", "--rollback-policy b:1", "drops-setting: --rollback-policy a:1"),
    ] {
        assert_drops(&folder, before, after, Some(refused));
    }
}

#[test]
fn each_way_to_write_a_firmware_is_held_against_its_output() {
    let folder = with_other_key();
    let plain = "firmware --avb-key key";
    folder.run(&format!("{plain} -o bin"));
    folder.write("foreign", &[1; 5000]);
    let settings = "--retired-key other --min-rollback-index web:3";
    for (before, after) in [
        (plain, format!("{plain} -o old")),
        (plain, format!("{PACK} -o old")),
        (
            &format!("{plain} --partition-image --key key"),
            format!("{plain} --partition-image --key key -o old"),
        ),
        (PACK, "old bin bcc".into()),
        (PACK, "old foreign bcc".into()),
    ] {
        folder.without("old").run(&format!("{before} {settings} -o old"));
        assert_refuses(&folder, &after, &["drops-minimum: web:3", "drops-retired-key"]);
    }
    folder.run(&format!("{plain} {settings} -o bin"));
    assert_warns(&folder, &format!("{plain} {settings} -o bin"), &[]);
    assert_warns(&folder, "pack --firmware bin --bcc bcc -o bin", &[]);
    assert_eq!(folder.json("inspect bin")["retired_keys"], json!(["6b517762f006cac5"]));
}

#[test]
fn all_that_is_lost_is_reported() {
    let folder = with_other_key();
    let minimums = |a, b| format!("--min-rollback-index a:{a} --min-rollback-index b:{b}");
    folder.run("pack --avb-key other --bcc bcc -o first");
    let flags =
        format!("--retired-key other --min-rollback-index 1 {} --dtbo dtbo", minimums(3, 3));
    let facts = assert_warns(&folder, &format!("{PACK} {flags} --firmware first -o old"), &[]);
    assert_eq!(facts["lost"], json!([]));

    let pack = format!("{PACK} {} --firmware old -o out", minimums(2, 4));
    let facts =
        assert_refuses(&folder, &pack, &["drops-minimum", "drops-retired-key", "drops-setting"]);
    let lost =
        ["--min-rollback-index 1", "--min-rollback-index a:3", RETIRED, "its entry 1 (overlay)"];
    assert_eq!(facts["lost"], json!(lost));
    folder.run("bcc new -o bcc");
    let text = folder.run("pack --firmware out --bcc bcc -o out");
    assert!(text.contains("lacks what the old one had: its entry 0"), "{text}");
}

#[test]
fn a_device_s_key_is_not_replaced_without_being_retired() {
    let folder = with_other_key();
    folder.run("pack --avb-key other --bcc bcc -o first");
    for (flags, refused) in [
        ("", &["drops-retired-key: trusts key 6b517762f006cac5"][..]),
        (" --retired-key other", &[]),
        (" --extra-key other", &[]),
    ] {
        folder.shell("cp first image");
        assert_refuses(&folder, &format!("{PACK}{flags} -o image"), refused);
    }
}

#[test]
fn a_partition_keeps_its_signature_and_its_index() {
    let (folder, plain) = (folder::new(), "firmware --avb-key key --partition-image -o partition");
    for (flags, refused) in [
        ("", &["drops-setting: a signature"][..]),
        (" --key key", &["drops-setting: --rollback-index 5"]),
        (" --key key --rollback-index 6", &[]),
    ] {
        folder.run(&format!("{plain} --key key --rollback-index 5"));
        assert_refuses(&folder, &format!("{plain}{flags}"), refused);
    }
}
