//! What `check` says. That the firmware does the same is tested in `crosvm_tests`.

use std::collections::BTreeSet;

use bcc_handover::Handover;
use serde_json::{Value, json};
use test_support::{dtc, root_overlay, vector};

use crate::containers::add_footer;
use crate::folder::{self, Folder, PACK, SIGN, Without};

const CHECK: &str = "check --image image --kernel guest";

/// Packs and signs with these flags, then checks with the others.
fn check(folder: &Folder, pack: &str, sign: &str, flags: &str) -> Value {
    folder.without("image guest").run(&format!("{PACK}{pack} -o image"));
    match sign.strip_prefix("avbtool ").and_then(|it| it.split_once(':')) {
        // `sign` refuses a property under which no guest boots, but another signer may not.
        Some((key, value)) => {
            folder.write("guest", &folder.read("kernel"));
            add_footer(folder, "guest", "boot", |it| _ = it.property(key, value.as_bytes()));
        }
        None => drop(folder.run(&format!("{SIGN}{sign} -o guest"))),
    }
    folder.json(&format!("{CHECK}{flags}"))
}

fn id() -> String {
    format!(" --instance-id {}", "07".repeat(64))
}

#[test]
fn a_refusal_names_its_step_and_both_keys() {
    let folder = folder::new();
    folder.write("other", &vector("guest/sha256-rsa4096.img"));
    let trusted = folder.json(&format!("{PACK} -o image"))["key"].clone();
    let signer = folder.json("inspect other")["key"].clone();
    let output = folder.call("check --image image --kernel other --out-bcc next");
    let text = String::from_utf8(output.stdout).unwrap();
    let verdicts: Vec<_> = text.lines().map(|line| line.split(' ').next().unwrap()).collect();
    let expected = "ok ok ok refused skipped skipped skipped skipped fix: verdict:";
    assert_eq!((output.status.code(), &*verdicts.join(" ")), (Some(1), expected));
    assert!([trusted, signer].iter().all(|key| text.contains(key.as_str().unwrap())), "{text}");
    assert!(text.ends_with("PVM_FIRMWARE_PAYLOAD_VERIFICATION_FAILED\n"));
    assert!(!folder.0.path().join("next").exists());
}

#[test]
fn each_fix_is_given_for_a_real_mistake() {
    let folder = folder::new();
    for (name, content) in [
        ("compatible", "avf { untrusted { compatible = \"a\"; }; };"),
        ("unvouched", "avf { a; };"),
        ("inside", "config { kernel-address = <0x7fe00000>; };"),
        ("outside", "config { kernel-address = <0x40000000>; };"),
        (
            "absent",
            "memory { reg = <0 0x80000000 0 0x40000000>; }; config { kernel-address = <0xb0000000>; };",
        ),
    ] {
        folder.write(name, &root_overlay(content));
    }
    folder.write("label", &dtc("/plugin/; &nowhere { a; };"));
    folder.write("reference", &dtc("/ { };"));
    folder.write("devices", &dtc(crate::assignment::VM_DTBO));
    folder.write("shifted", &root_overlay("fan { reg = <0 0x50000000 0 4>; };"));
    folder.write("qemu", &vector("trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb"));
    folder.write("crosvm", &vector("trees/crosvm-1cpu.dtb"));
    folder.shell("fdtput -r crosvm /config");
    folder.write("other", &vector("keys/rsa4096.avbpubkey"));
    folder.write("used", &vector("frozen/instance-1.img"));
    folder.run("bcc new -o device");
    let deferring = format!("{} --defer-rollback-protection", id());
    let long = format!(" --console full --cmdline {}", "a".repeat(2047));

    let mut fixes = BTreeSet::new();
    let mut expect = |facts: Value, advice: &str| {
        let fix = facts["fix"].as_str().unwrap_or_default();
        assert!(fix.contains(advice) && fixes.insert(fix.to_owned()), "{advice}: {facts}");
    };
    for (pack, sign, flags, advice) in [
        (" --dtbo label", "", "", "its labels are"),
        ("", "", " --overlay compatible", "take that property out"),
        (" --reference-dt reference", "", " --overlay unvouched", "--reference-dt"),
        (" --platform qemu-virt", "", " --dtb qemu", "declare only the RAM"),
        ("", "", " --dtb qemu --overlay inside --overlay absent", "for the --platform"),
        ("", "", " --dtb crosvm", "must say where the kernel is"),
        ("", "", " --dtb crosvm --tree-address 0x80000001", "a multiple of 8"),
        (" --vm-dtbo devices", "", " --overlay shifted --assume-tokens", "its physical offset"),
        ("", "", " --overlay inside", "one of the two ranges"),
        ("", "", " --overlay outside", "move that range"),
        ("", "", " --overlay absent", "more RAM than the VM has"),
        ("", " --prop pvmfw.memory:512", " --memory 512", "for each CPU do not count"),
        ("", &long, " --append hostname=longer", "shorten"),
        ("", " --initrd initrd", "", "give the --initrd"),
        ("", "", " --initrd initrd", "leave out --initrd"),
        ("", " --initrd initrd", " --initrd used", "the very --initrd"),
        (" --min-rollback-index 1", "", "", "a higher --rollback-index"),
        (" --min-rollback-index a:1", " --name a", "", "this release is revoked"),
        ("", " --prop com.android.virt.cap:secretkeeper_protection", &deferring, "1 or higher"),
        ("", " --name rkp_vm", "", "--rkp-rollback-index"),
        (" --rollback-policy a:1", " --name a", "", "with that --rollback-index"),
        (" --extra-key other --rollback-policy a:0:0", " --name a", "", "is pinned to"),
        (" --rollback-policy a:0", " --name a", "", "give --instance-id"),
        ("", "avbtool pvmfw.sealing:versioned", "", "--updatable"),
        ("", "avbtool com.android.virt.name:desktop-trusty", "", "under another --name"),
        ("", "", " --disk used", "boot the guest that this disk"),
    ] {
        expect(check(&folder, pack, sign, flags), advice);
    }

    folder.run("pack --avb-key key --bcc device -o image");
    expect(folder.json(&format!("{CHECK} --disk used")), "use the image that this disk");
    expect(folder.json("check --image image --kernel kernel"), "the output of `sign`");
    folder.run("pack --avb-key other --retired-key key --bcc bcc -o image");
    expect(folder.json(CHECK), "must not be a --retired-key");
    folder.without("image").run("pack --avb-key other --bcc bcc -o image");
    for (name, advice) in [
        ("wrong-key", "sign the guest with the trusted key"),
        ("algorithm-none", "--algorithm"),
        ("kernel-flipped", "changed after it was signed"),
        ("page-size-9", "a valid --prop"),
        ("signature-flipped", "sign the guest again"),
    ] {
        folder.write("guest", &vector(&format!("guest/{name}.img")));
        expect(folder.json(CHECK), advice);
    }
    folder.run("firmware --avb-key key -o image");
    expect(folder.json(CHECK), "make the image with `pack`");
    let mut image = folder.make(PACK);
    pvmfw_core::Slot::new(pvmfw_core::Platform::Crosvm, &[]).write(&mut image).unwrap();
    folder.write("image", &image);
    expect(folder.json(CHECK), "with --avb-key");

    let table = include_str!("../../src/commands/check/fixes.rs");
    let mut rows = 0;
    for row in table.lines().filter(|line| line.starts_with("        Cause::")) {
        rows += 1;
        assert!(fixes.iter().any(|fix| row.contains(fix)), "nothing provokes {row}");
    }
    assert!(rows > 25);
}

#[test]
fn what_the_guest_does_not_get_is_listed() {
    let folder = folder::new();
    folder.write("more", &root_overlay("rogue { a; }; chosen { extra; };"));
    for platform in ["crosvm", "qemu-virt"] {
        let pack = format!(" --platform {platform}");
        let plain = check(&folder, &pack, " --console full", "");
        let sign = " --console full --cmdline ro";
        let facts = check(&folder, &pack, sign, " --overlay more --append init=/bin/sh");
        let added = |list: &str| {
            let before = plain["dropped"][list].as_array().unwrap();
            let all = facts["dropped"][list].as_array().unwrap().iter();
            all.filter(|it| !before.contains(it)).cloned().collect::<Value>()
        };
        let expected = [json!(["/rogue"]), json!(["/chosen/extra"]), json!(["init=/bin/sh"])];
        assert_eq!(["nodes", "properties", "arguments"].map(added), expected);
        assert_eq!(facts["command_line"], "panic=-1 ro");
        let gone = plain["dropped"]["nodes"].to_string();
        assert!(["cpu@", "pci", "memory@", "timer"].iter().all(|it| !gone.contains(it)), "{gone}");
        assert_eq!(gone.contains("/fw-cfg@"), platform == "qemu-virt");
    }
}

#[test]
fn the_guest_s_handover_is_private_and_the_instance_disk_is_only_read() {
    let folder = folder::new();
    let disk = folder.make("instance new");
    let facts = check(&folder, "", "", " --disk out --out-bcc next --out-dtb tree");
    assert_eq!(facts["protection"], "instance disk");
    assert!(folder.read("out") == disk);
    let next = folder.read("next");
    assert_eq!((Handover::verify(&next).unwrap().size(), folder.mode("next")), (next.len(), 0o600));
    assert!(test_support::decompile(&folder.read("tree")).contains("avf,new-instance"));
    folder.fails(1, &format!("{CHECK} --out-bcc image"), "would replace image");
    folder.fails(1, &format!("{CHECK} --out-bcc a --out-dtb ./a"), "both outputs");
}

#[test]
fn the_model_of_crosvm_gives_the_guest_what_crosvm_s_own_tree_does() {
    let folder = folder::new();
    for (name, flags) in [("1cpu", "--memory 256"), ("20cpu-4gib", "--cpus 20 --memory 4096")] {
        folder.write("real", &vector(&format!("trees/crosvm-{name}.dtb")));
        let size = folder.make(SIGN).len();
        folder.shell(&format!("fdtput real /config kernel-size {size}"));
        let [model, real] = [flags, "--dtb real"].map(|flags| {
            let facts = check(&folder, "", "", &format!(" {flags} --out-dtb tree"));
            assert_eq!(facts["verdict"], "boot", "{facts}");
            folder.shell("fdtput -r tree /chosen");
            test_support::decompile(&folder.read("tree"))
        });
        assert_eq!(model, real);
    }
}

#[test]
fn a_refusal_has_a_code_and_a_missing_file_has_none() {
    let folder = folder::with_own_key();
    assert_eq!(check(&folder, "", "", "").get("code"), None);
    let mut changed = folder.read("guest");
    changed[100] ^= 1;
    folder.write("changed", &changed);
    for (command, code) in [
        ("check --image image --kernel changed", Some("kernel-digest")),
        ("check --image image --kernel kernel", Some("footer-missing")),
        ("check --image image --kernel absent", None),
        ("inspect changed", Some("kernel-digest")),
        ("inspect absent", None),
        (&format!("{SIGN} --prop com.android.virt.page_size:9 -o out"), Some("property-invalid")),
        // Its field `code` is the hash of the guest's code.
        ("measure --kernel changed", None),
    ] {
        let facts = folder.json(command);
        assert!(facts["error"].is_string(), "{facts}");
        assert_eq!(facts.get("code").map(|it| it.as_str().unwrap()), code, "{command}");
    }
    let errors = folder.call("check --image image --kernel changed").stderr;
    assert!(errors.starts_with(b"code: kernel-digest\n"));
}
