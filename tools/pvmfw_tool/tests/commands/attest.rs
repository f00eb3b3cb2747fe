//! `measure`, `bcc extend`, `bcc export`, and `bcc verify` as a server uses it.

use bcc_handover::Handover;
use serde_json::json;
use test_support::{filter, guest_cases, vector};

use crate::concerns::{assert_refuses, assert_warns};
use crate::folder::{self, Folder, PACK, SIGN};

const GUEST: &str = " --initrd initrd --updatable --name web --rollback-index 2";
const VERIFY: &str = "bcc verify chain --root root --kernel guest --initrd initrd --challenge challenge --signature signature";

fn id(byte: u8) -> String {
    format!("--instance-id {}", hex::encode([byte; 64]))
}

/// Leaves the chain and the answer of a guest that is signed with `flags`.
fn boot(folder: &Folder, flags: &str) {
    folder.run(&format!("{SIGN}{flags} -o running"));
    folder.run(&format!(
        "check --image image --kernel running --initrd initrd {} --out-bcc next",
        id(7)
    ));
    folder.run("bcc export next -o chain");
    folder.write(
        "signature",
        &Handover::verify(&folder.read("next")).unwrap().answer(&folder.read("challenge")),
    );
}

fn server() -> Folder {
    let folder = folder::with_own_key();
    folder.write("challenge", &[5; 32]);
    folder.run(&format!("{PACK} -o image"));
    folder.run(&format!("{SIGN}{GUEST} -o guest"));
    folder.run("bcc export bcc --root -o root");
    boot(&folder, GUEST);
    folder
}

/// Demands that `command` fails with `message`, and that its JSON has `code`. "" stands for none.
#[track_caller]
fn rejects(folder: &Folder, command: &str, message: &str, code: &str) {
    folder.fails(1, command, message);
    let facts = folder.json(command);
    assert_eq!(facts["valid"], false);
    assert_eq!(facts.get("code"), Some(&json!(code)).filter(|_| !code.is_empty()), "{facts}");
}

#[test]
fn measure_predicts_the_certificate_of_every_vector() {
    let folder = folder::new();
    let cases = guest_cases().into_iter().filter(|case| case.next_handover.is_some());
    let mut count = 0;
    for case in cases {
        folder.write("guest", &case.kernel);
        let initrd = case.initrd.inspect(|bytes| folder.write("initrd", bytes));
        let (id, initrd) =
            (hex::encode(Vec::from_iter(0..64)), initrd.map_or("", |_| " --initrd initrd"));
        let facts = folder.json(&format!("measure --kernel guest --instance-id {id}{initrd}"));
        let handover = case.next_handover.unwrap();
        let real = Handover::verify(&handover).unwrap().certificates().last().unwrap().clone();
        let expected =
            [real.code, real.authority, real.config].map(|it| json!(hex::encode(it.unwrap())));
        assert_eq!(
            ["code", "authority", "config"].map(|name| facts[name].clone()),
            expected,
            "{}",
            case.name
        );
        assert_eq!(facts["mode"], real.mode.to_string());
        count += 1;
    }
    assert!(count > 5);
    folder.write("guest", &vector("guest/kernel-flipped.img"));
    folder.fails(1, "measure --kernel guest", "does not match its signed digest");
}

#[test]
fn an_honest_guest_is_attested_from_files_without_secrets() {
    let folder = server();
    assert_eq!(folder.read("chain"), folder.read("next")[72..]);
    assert_eq!(folder.json(VERIFY)["checked"].as_array().unwrap().len(), 5);
    folder.run(&format!("{VERIFY} {}", id(7)));
    folder.run("bcc export bcc -o root");
    for name in ["root", "chain", "signature"] {
        folder.write(name, format!("\u{feff}{}\r\n", hex::encode(folder.read(name))).as_bytes());
    }
    assert_warns(&folder, VERIFY, &[]);
    folder.fails(1, "bcc export bcc -o bcc", "would replace");
}

#[test]
fn an_answer_that_proves_nothing_is_refused() {
    let folder = server();
    let any_device = VERIFY.replace(" --root root", "");
    let [any_guest, neither] =
        [VERIFY, &any_device].map(|it| it.replace(" --kernel guest --initrd initrd", ""));
    assert_refuses(&folder, &any_device, &["any-device"]);
    assert_refuses(&folder, "bcc verify chain --kernel guest --initrd initrd", &["any-device"]);
    assert_refuses(&folder, &any_guest, &["any-guest"]);
    assert_refuses(&folder, &neither, &["any-device", "any-guest"]);
    assert_eq!(folder.json(&neither)["valid"], false);
    // Without an answer, this claims no more than where the chain starts.
    assert_warns(&folder, "bcc verify chain --root root", &[]);

    for (size, refused) in [(1, &["short-challenge"][..]), (15, &["short-challenge"]), (16, &[])] {
        folder.write("challenge", &vec![5; size]);
        boot(&folder, GUEST);
        assert_refuses(&folder, VERIFY, refused);
    }
}

#[test]
fn a_host_in_the_middle_cannot_tie_an_answer_to_its_own_key() {
    let folder = server();
    let (next, challenge) = (folder.read("next"), folder.read("challenge"));
    let guest = Handover::verify(&next).unwrap();
    folder.write("own", b"the guest's key");
    folder.write("host", b"the host's key");
    folder.write("empty", b"");
    folder.write("signature", &guest.bound_answer(&challenge, b"the guest's key"));
    assert!(folder.run(&format!("{VERIFY} --bind own")).contains("tied to this channel"));
    rejects(&folder, &format!("{VERIFY} --bind host"), "with this binding", "bound-answer-wrong");
    rejects(&folder, &format!("{VERIFY} --bind empty"), "the binding is empty", "binding-empty");
    folder.fails(1, VERIFY, "give the same bytes as --bind");
    folder.write("signature", &guest.answer(&[&challenge[..], b"the host's key"].concat()));
    rejects(&folder, &format!("{VERIFY} --bind host"), "with this binding", "bound-answer-wrong");
    folder.fails(2, "bcc verify chain --root root --bind own", "--challenge");
}

#[test]
fn each_way_to_fail_has_its_own_message() {
    let folder = server();
    folder.run("bcc new -o device");
    folder.run("bcc export device --root -o stranger");
    folder.write("new", &[6; 32]);
    folder.write("empty", b"");
    folder.write("cut", &folder.read("chain")[..500]);
    for (from, to, message, code) in [
        ("verify chain", "verify absent", "absent", ""),
        ("--root root", "--root cut", "not a file from `bcc export`", ""),
        ("--root root", "--root device", "the chain starts at root key", "root-other"),
        ("--signature signature", "--signature absent", "absent", ""),
        ("--root root", "--root stranger", "the chain starts at root key", "root-other"),
        ("--root root", "--root key", "not a DICE root key or chain", ""),
        (
            "--root root",
            "--root chain",
            "has 3 stages, and a guest of this device has 4",
            "chain-length",
        ),
        ("verify chain", "verify cut", "the CBOR is cut short", "chain-invalid"),
        ("--initrd initrd", "--initrd key", "initrd", ""),
        (
            "--initrd initrd",
            &format!("--initrd initrd {}", id(8)),
            "another instance ID",
            "guest-instance",
        ),
        ("--challenge challenge", "--challenge new", "not this guest's answer", "answer-wrong"),
        ("--challenge challenge", "--challenge empty", "the challenge is empty", "challenge-empty"),
        ("--signature signature", "--signature new", "it has 32 bytes", "answer-wrong"),
    ] {
        rejects(&folder, &VERIFY.replace(from, to), message, code);
    }
    folder.fails(2, "bcc verify chain --challenge challenge", "--signature");
    for (flags, message, code) in [
        (GUEST.replace("web", "db"), "is named \"db\", not \"web\"", "guest-name"),
        (GUEST.replace('2', "1"), "has rollback index 1, not 2", "guest-version"),
        (format!("{GUEST} --cmdline ro"), "has other code", "guest-code"),
        (format!("{GUEST} --console none"), "has other code", "guest-code"),
        (format!("{GUEST} --debuggable --console log"), "stage 3 is in debug mode", "stage-mode"),
    ] {
        boot(&folder, &flags);
        rejects(&folder, VERIFY, message, code);
    }
    rejects(
        &folder,
        &format!("{VERIFY} --allow-debug"),
        "in debug mode, unlike the expected one",
        "guest-mode",
    );
    folder.run(&format!("{} --allow-debug", VERIFY.replace("--kernel guest", "--kernel running")));
}

#[test]
fn extend_measures_the_next_stage_and_the_firmware_takes_its_handover() {
    let folder = server();
    let extend = "bcc extend bcc --name pvmfw --security-version 0x10 --code kernel";
    let bytes = folder.make(&format!("{extend} --authority key"));
    let stage = Handover::verify(&bytes).unwrap().certificates()[2].clone();
    let sha512 = |bytes: &[u8]| Some(filter(&["openssl", "sha512", "-binary"], bytes));
    assert_eq!(stage.code, sha512(&folder.read("kernel")));
    assert_eq!(stage.authority, sha512(&files::key::parse_public(&folder.read("key")).unwrap()));
    assert_eq!((stage.name.as_deref(), stage.security_version), (Some("pvmfw"), Some(16)));
    assert_eq!(folder.mode("out"), 0o600);

    folder.run("pack --avb-key key --bcc out -o image");
    boot(&folder, GUEST);
    // The same key signed a stage of the device's, which then looks like a guest.
    rejects(&folder, VERIFY, "give the device's chain as --root", "chain-extended");
    folder.run("bcc export out -o root");
    folder.run(VERIFY);
    folder.run(&format!("{extend} --mode debug -o out"));
    folder.fails(1, "bcc verify out --root bcc", "stage 3 is in debug mode");
}

#[test]
fn an_updatable_guest_needs_a_name_and_a_small_index() {
    let folder = folder::new();
    folder.fails(2, &format!("{SIGN} --updatable -o out"), "--name");
    let sign = format!("{SIGN} --updatable --name web --rollback-index");
    folder.fails(1, &format!("{sign} 1024 -o out"), "at most 1023, since");
    folder.run(&format!("{sign} 1023 -o guest"));
    folder.run(&format!("{PACK} -o image"));
    let facts = folder.json(&format!("check --image image --kernel guest {}", id(7)));
    assert_eq!(facts["protection"], "versioned");
}
