//! `inspect`.

use bcc_handover::Handover;
use serde_json::json;
use test_support::{root_overlay, vector};

use crate::folder::{self, Folder, PACK, SIGN};

/// A folder with a file of each kind, and for each the kind and one fact.
fn samples() -> (Folder, Vec<(&'static str, &'static str, &'static str, serde_json::Value)>) {
    let folder = folder::new();
    let key = folder.json(&format!("{SIGN} --initrd initrd --name vm -o guest"))["key"].clone();
    let tables = "--reserved-memory a:b:initrd --extra-key key --rollback-policy a:0";
    folder.run(&format!("{PACK} --dtbo dtbo {tables} -o image"));
    folder.run("firmware --avb-key key -o bin");
    folder.run("firmware --avb-key key --partition-image --key key -o partition");
    folder.run("instance new -o disk");
    let root = folder.json("bcc export bcc -o chain")["root"].clone();
    folder.run("bcc export bcc --root -o root");
    let disk = folder.json(&format!("{SIGN} --rootfs initrd --out-rootfs verity -o out"));
    let start = folder.read("bin").len().next_multiple_of(4096);
    folder.write("config", &folder.read("image")[start..]);
    folder.write("used", &vector("frozen/instance-1.img"));
    folder.write("old", &vector("frozen/image-1.4.img"));
    folder.write("public", &vector("keys/rsa2048.avbpubkey"));
    folder.write("tree", &vector("trees/crosvm-1cpu.dtb"));
    folder.write("source", b"/dts-v1/; /plugin/; &intc { a; };");
    folder.shell("gzip -k kernel");
    let sealed = "sealed to a device and a guest; `check --disk` says whether they are yours";
    let samples = vec![
        ("image", "packed image", "/config/extra_keys/0", key.clone()),
        ("old", "packed image", "/config/version", json!("1.4")),
        ("bin", "firmware", "/platform", json!("crosvm")),
        ("partition", "partition image", "/footer/key", key.clone()),
        ("config", "config data", "/reserved_memory/0/size", json!(9)),
        ("bcc", "handover", "/certificates/1/name", json!("loader")),
        ("chain", "chain", "/root", root.clone()),
        ("root", "root key", "/root", root),
        ("verity", "root disk", "/root_hash", disk["rootfs"]["root_hash"].clone()),
        ("guest", "signed guest", "/descriptors/2/value", json!("vm")),
        ("kernel", "kernel", "/compression", json!(null)),
        ("kernel.gz", "kernel", "/compression", json!("gzip")),
        ("key", "private key", "/key", key.clone()),
        ("public", "public key", "/key", key),
        ("tree", "device tree", "/root/~1psci/method", json!("\"hvc\"")),
        ("dtbo", "overlay", "/root/~1fragment@0/target-path", json!("\"/\"")),
        ("source", "overlay", "/needs_labels", json!(["intc"])),
        ("disk", "instance disk", "/record", json!("none yet; the first boot writes it")),
        ("used", "instance disk", "/record", json!(sealed)),
    ];
    (folder, samples)
}

#[test]
fn each_kind_of_file_is_recognised_and_explained() {
    let (folder, samples) = samples();
    for (name, kind, pointer, value) in samples {
        let facts = folder.json(&format!("inspect {name}"));
        assert!(facts["error"].is_null() && facts["kind"] == kind, "{name}: {facts}");
        assert_eq!(facts.pointer(pointer), Some(&value), "{name}: {facts}");
        assert!(folder.run(&format!("inspect {name}")).starts_with(&format!("kind: {kind}\n")));
    }
    folder.fails(1, "inspect initrd", "of no kind that this tool knows");
}

#[test]
fn a_damaged_file_is_an_error_and_never_a_panic() {
    let (folder, samples) = samples();
    let (mut rng, mut errors) = (fastrand::Rng::with_seed(5), 0);
    for (name, ..) in samples {
        for round in 0..24 {
            let mut file = folder.read(name);
            let filled: Vec<_> = (0..file.len()).filter(|&at| file[at] != 0).collect();
            let edge = rng.usize(..filled.len().min(40));
            let places = [edge, filled.len() - 1 - edge, rng.usize(..filled.len())];
            match (round % 4, filled[places[round % 3]]) {
                (0, at) => file.truncate(at),
                (_, at) => file[at] = rng.choice([0, 0x7f, 0xff]).unwrap(),
            }
            folder.write("damaged", &file);
            errors += usize::from(folder.json("inspect damaged")["error"].is_string());
        }
    }
    assert!(errors > 150, "{errors}");

    folder.write("flipped", &vector("guest/kernel-flipped.img"));
    folder.fails(1, "inspect flipped", "the kernel does not match its signed digest");
}

#[test]
fn secrets_are_shown_only_on_request() {
    let (folder, _) = samples();
    let bytes = folder.read("bcc");
    let handover = Handover::verify(&bytes).unwrap();
    folder.write("seeded", &root_overlay("chosen { rng-seed = [5eed5eed5e]; };"));
    for (names, secret) in [
        ("bcc config image", hex::encode(handover.cdi_attest())),
        ("bcc config image", hex::encode(handover.cdi_seal())),
        ("config image", hex::encode("an initrd")),
        ("seeded", "5eed5eed5e".into()),
    ] {
        for (name, flag) in names.split(' ').flat_map(|name| [(name, ""), (name, " --json")]) {
            assert!(!folder.run(&format!("inspect {name}{flag}")).contains(&secret));
            assert!(folder.run(&format!("inspect {name}{flag} --show-secrets")).contains(&secret));
        }
    }
}

#[test]
fn text_from_a_file_stays_text() {
    let folder = folder::new();
    let hostile = "\x1b]0;x\x07\r\nkind:\u{9b}2J\u{202e}";
    folder.run(&format!("{SIGN} --name {hostile} --cmdline {hostile} -o guest"));
    for flag in ["", " --json"] {
        let text = folder.run(&format!("inspect guest{flag}"));
        assert!(text.is_ascii() && !text.replace('\n', "").contains(char::is_control), "{text}");
        assert!(!text.contains("\nkind:"), "{text}");
    }
    assert_eq!(folder.json("inspect guest")["descriptors"][1]["value"], hostile);
}
