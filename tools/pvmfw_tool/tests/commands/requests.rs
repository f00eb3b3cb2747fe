//! Which requests `attest` admits. The Python example, which follows the docs, must agree on each.

use bcc_handover::{Guest, Handover, Mode, Stage, instance_hash};
use pvmfw_attest::{Policy, Request};
use serde_json::json;
use test_support::vector;

use crate::concerns::assert_refuses;
use crate::fleet::{
    self, ATTEST, GIVE, INSTANCE, P256, WEB, admits, boot, python, rejects, request, server, text,
};
use crate::folder::{Folder, SIGN, Without};

/// The request's extension, in hex.
fn extension(folder: &Folder) -> String {
    text(folder, "openssl asn1parse -in request | sed -n 's/.*HEX DUMP]://p'").trim().to_lowercase()
}

/// Has openssl write a request with this extension, which asks for a name and for more power.
fn forge(folder: &Folder, key: &str, extension: &str) {
    folder.shell(&format!(
        "openssl req -new -key {key} -subj /CN=bank.example -addext subjectAltName=DNS:bank.example \
         -addext basicConstraints=CA:TRUE -addext 1.3.6.1.5.5.7.1.35=DER:{extension} -out request"
    ));
}

#[test]
fn an_honest_request_is_admitted_and_openssl_verifies_it() {
    let folder = server();
    assert!(text(&folder, "openssl req -verify -noout -in request 2>&1").contains("verify OK"));
    let facts = admits(&folder);
    assert_eq!((&facts["name"], &facts["rollback_index"]), (&json!("web"), &json!(2)));
    assert_eq!(facts["instance_hash"], hex::encode(instance_hash(&INSTANCE)));
    assert_eq!(facts["dns"], json!(["web.example", "127.0.0.1"]));
    assert_eq!(facts["claims"], json!({"region": "south", "note": "\u{1b}[2J\u{e9}"}));
    assert!(folder.run("bcc verify device").contains(facts["device"].as_str().unwrap()));
    assert_eq!(facts["warnings"], json!([]));

    folder.run(&format!("{ATTEST} --instance-id {}", hex::encode(INSTANCE)));
    let other = format!("{ATTEST} {GIVE} --instance-id {}", hex::encode([8; 64]));
    folder.fails(1, &other, "code: guest-instance");
}

#[test]
fn chains_of_each_algorithm_are_admitted() {
    let folder = server();
    for algorithm in ["p256", "p384"] {
        folder.run(&format!("bcc new --algorithm {algorithm} -o {algorithm}"));
        folder.run(&format!("policy add policy --device {algorithm}"));
        boot(&folder, algorithm, "guest");
        admits(&folder);
    }
}

#[test]
fn a_request_is_read_however_it_was_saved_and_another_file_is_named() {
    let folder = server();
    let clean = folder.json(ATTEST);
    folder.shell("cp request clean");
    for script in [
        "openssl req -in clean -outform DER",
        "openssl req -in clean -text",
        "sed 's/$/\\r/' clean",
        "sed 's/CERTIFICATE/NEW &/' clean",
        "printf '\\357\\273\\277'; cat clean",
        "iconv -t UTF-16 clean",
        "cat ca clean",
        "cat clean; head -c 999 /dev/zero",
    ] {
        folder.write("request", &folder.shell(script));
        assert_eq!(folder.json(ATTEST), clean, "{script}");
    }
    for (script, message) in [
        ("head -n 5 clean", "its PEM is cut short"),
        ("cat clean clean", "it holds 2"),
        ("cat ca", "it holds \"CERTIFICATE\""),
        ("cat device", "it is a DICE chain without secrets, not a request in PKCS#10"),
        ("true", "it is empty, not a request"),
    ] {
        folder.write("request", &folder.shell(script));
        folder.fails(1, ATTEST, message);
        assert_eq!(folder.json(ATTEST)["code"], "request-malformed");
    }
    assert_eq!(folder.json(&ATTEST.replace("request", "absent")).get("code"), None);
}

#[test]
fn a_request_for_another_challenge_or_with_a_swapped_key_gets_nothing() {
    let folder = server();
    let (genuine, hex) = (folder.read("request"), extension(&folder));
    folder.write("challenge", &[6; 32]);
    rejects(&folder, "request-challenge");
    // The host also writes the new challenge into the request, and even has the guest's key.
    forge(&folder, "guest.key", &hex.replace(&"05".repeat(32), &"06".repeat(32)));
    rejects(&folder, "request-unproven");
    folder.write("challenge", b"");
    rejects(&folder, "challenge-empty");
    folder.write("challenge", &[5; 32]);

    fleet::new_authority(&folder, "host", P256, "");
    forge(&folder, "host.key", &hex);
    rejects(&folder, "request-unproven");
    forge(&folder, "guest.key", &hex.replace(&hex::encode("south"), &hex::encode("north")));
    rejects(&folder, "request-unproven");
    forge(&folder, "guest.key", &hex.replace(&hex::encode("firmware"), &hex::encode("firmwarf")));
    rejects(&folder, "chain-invalid");
    forge(&folder, "guest.key", &hex.replace(&hex::encode(".v1+"), &hex::encode(".v2+")));
    rejects(&folder, "request-malformed");
    folder.shell("openssl req -new -key key -subj /CN=web.example -out request");
    rejects(&folder, "request-plain");

    folder.write("request", &genuine);
    let mut der = folder.shell("openssl req -in request -outform DER");
    *der.last_mut().unwrap() ^= 1;
    folder.write("der", &der);
    folder.shell("openssl req -inform DER -in der -out request");
    rejects(&folder, "request-signature");
}

#[test]
fn no_name_in_a_request_reaches_the_certificate() {
    let folder = server();
    forge(&folder, "guest.key", &extension(&folder));
    admits(&folder);
    folder.run(&format!("{ATTEST} {GIVE}"));
    let certificate = text(&folder, "openssl x509 -noout -text -in cert");
    assert!(certificate.contains("CA:FALSE") && !certificate.contains("bank"), "{certificate}");
}

#[test]
fn no_answer_to_a_challenge_passes_for_a_request_s_signature() {
    let folder = server();
    let (hex, next) = (extension(&folder), folder.read("next"));
    let guest = Handover::verify(&next).unwrap();
    let key = folder.shell("openssl pkey -in guest.key -pubout -outform DER");
    let parts = [&[5; 32], &key[..], b"note", "\u{1b}[2J\u{e9}".as_bytes(), b"region", b"south"];
    let statement = parts.map(|it| [&(it.len() as u64).to_be_bytes(), it].concat()).concat();
    let genuine = hex::encode(guest.sign_request(&statement));
    assert!(hex.contains(&genuine));
    for answer in [
        guest.answer(&statement),
        guest.answer(&[b"pvmfw request\0", &statement[..]].concat()),
        guest.bound_answer(&[5; 32], &key),
    ] {
        forge(&folder, "guest.key", &hex.replace(&genuine, &hex::encode(answer)));
        rejects(&folder, "request-unproven");
    }
}

#[test]
fn a_debuggable_build_another_device_or_a_revoked_release_gets_nothing() {
    let folder = server();
    for (flags, code) in [
        (format!("{WEB} --debuggable"), "guest-mode"),
        (format!("{WEB} --cmdline quiet"), "release-unknown"),
        (WEB.replace("web", "mail"), "release-unknown"),
        (WEB.replace('2', "3"), "release-unknown"),
    ] {
        folder.without("other").run(&format!("{SIGN} {flags} -o other"));
        boot(&folder, "bcc", "other");
        rejects(&folder, code);
    }
    folder.run("bcc new -o stranger");
    boot(&folder, "stranger", "guest");
    rejects(&folder, "device-unknown");

    boot(&folder, "bcc", "guest");
    let policy = folder.read("policy");
    folder.run("bcc export bcc --root -o root");
    for (what, code) in [
        ("--kernel guest --initrd initrd", "release-revoked"),
        ("--min-rollback-index web:3", "release-old"),
        ("--device device", "device-revoked"),
        ("--device root", "device-revoked"),
    ] {
        folder.run(&format!("policy revoke policy {what}"));
        rejects(&folder, code);
        folder.write("policy", &policy);
    }
    let revoke = "policy revoke policy --allow revocation-unlisted";
    folder.run(&format!("{revoke} --kernel other --initrd initrd --device stranger"));
    folder.run(&format!("{revoke} --min-rollback-index web:2 --min-rollback-index mail:9"));
    admits(&folder);

    let folder = folder.allowing("published-key");
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.run(&format!("{SIGN} {WEB} -o other"));
    boot(&folder, "bcc", "other");
    rejects(&folder, "release-unknown");
    folder.write("policy", b"");
    rejects(&folder, "device-unknown");
}

#[test]
fn a_debuggable_build_is_admitted_only_where_the_policy_says_so() {
    let folder = server();
    folder.run(&format!("{SIGN} {} --debuggable -o debug", WEB.replace("web", "test")));
    let add = "policy add policy --kernel debug --initrd initrd";
    assert_refuses(&folder, add, &["debug-mode"]);
    assert_eq!(folder.json(&format!("{add} --allow-debug"))["new_entries"], 0);
    boot(&folder, "bcc", "debug");
    assert_eq!(admits(&folder)["warning_codes"], json!(["debug-mode"]));
    assert_refuses(&folder, &format!("{ATTEST} {GIVE} --name test"), &["debug-mode"]);
    let certificate = text(&folder, "openssl x509 -noout -text -in cert");
    assert!(certificate.contains("test debug 2") && certificate.contains("&mode=debug&"));
    // This release has no DNS name, so it is no server.
    assert!(certificate.contains("Client Auth") && !certificate.contains("Server Auth"));
}

#[test]
fn a_challenge_of_under_16_bytes_gets_nothing() {
    let folder = server();
    let policy = || Policy::parse(&text(&folder, "cat policy")).unwrap();
    for size in [1, 15, 16] {
        let challenge = vec![5; size];
        folder.write("challenge", &challenge);
        request(&folder, &[("region", "north")]);
        let request = Request::parse(&folder.read("request")).unwrap();
        let code = policy().check(&request, &challenge).err().map(|it| it.code());
        assert_eq!(code, (size < 16).then_some("short-challenge"));
        assert!(policy().allowing_short_challenges().check(&request, &challenge).is_ok());
        assert_refuses(&folder, &format!("{ATTEST} {GIVE}"), code.as_slice());
        assert_eq!(python(&folder).err(), code.map(|code| format!("rejected: {code}\n")));
    }
}

#[test]
fn a_secret_goes_only_to_the_guest_that_it_is_for() {
    let (folder, give) = (server(), format!("{ATTEST} {GIVE}"));
    let add = |flags: &str| {
        folder.without("other").run(&format!("{SIGN} {flags} -o other"));
        folder.run("policy add policy --kernel other --initrd initrd");
    };
    add(&WEB.replace('2', "3"));
    assert_refuses(&folder, &give, &[]);
    add(&WEB.replace("web", "toy"));
    boot(&folder, "bcc", "other");
    folder.fails(1, &format!("{give} --name web"), "code: guest-name\n");
    folder.fails(1, &format!("{ATTEST} --name web"), "is named \"toy\", not \"web\"");
    assert_refuses(&folder, &give, &["secret-unnamed"]);
    assert_refuses(&folder, &format!("{give} --name toy"), &[]);
    // A certificate names its guest, so it is of no use to another.
    assert_refuses(&folder, &format!("{ATTEST} --ca ca --ca-key ca.key --out-cert cert"), &[]);

    // Nothing says that two releases without a name are the same guest.
    folder.without("policy").run("policy add policy --device device");
    for (cmdline, refused) in [("one", &[][..]), ("two", &["secret-unnamed"])] {
        add(&format!("--initrd initrd --cmdline {cmdline}"));
        boot(&folder, "bcc", "other");
        assert_refuses(&folder, &give, refused);
        assert_refuses(&folder, &format!("{give} --name vm_entry"), refused);
    }
}

#[test]
fn a_release_must_make_its_claims() {
    let folder = server();
    for (claims, code) in [(&[][..], "claim-missing"), (&[("region", "west")], "claim-other")] {
        request(&folder, claims);
        rejects(&folder, code);
    }
    request(&folder, &[("region", "north")]);
    admits(&folder);
}

#[test]
fn a_device_of_a_model_may_take_updates_and_one_that_is_named_by_its_chain_may_not() {
    let folder = server();
    let update = |flags: &str| {
        folder.run(&format!("bcc extend rom --code initrd {flags} -o updated"));
        boot(&folder, "updated", "guest");
    };
    let good = "--name firmware --authority key --security-version 4";
    update(good);
    rejects(&folder, "device-firmware");
    update(&format!("{good} --mode debug"));
    rejects(&folder, "stage-mode");

    folder.run("policy add policy --device device --model board");
    update(good);
    admits(&folder);
    for (flags, code) in [
        (good.replace('4', "2"), "model-version"),
        (good.replace("firmware", "rescue"), "model-stage"),
        (good.replace(" --authority key", ""), "model-stage"),
        (format!("{good} --mode debug"), "model-stage"),
    ] {
        update(&flags);
        rejects(&folder, code);
    }
    boot(&folder, "rom", "guest");
    rejects(&folder, "chain-length");
    folder.fails(
        1,
        "policy add policy --device updated --model board --allow-debug",
        "another mode",
    );
}

#[test]
fn a_guest_that_extends_its_own_chain_is_never_admitted() {
    let folder = server();
    let genuine = folder.read("next");
    let wanted = Handover::verify(&genuine).unwrap().certificates().last().unwrap().clone();
    let mut lie = Stage::new("web", 2, Mode::Normal);
    lie.code = wanted.code.unwrap().try_into().unwrap();
    lie.authority = wanted.authority.unwrap().try_into().unwrap();
    let device = folder.read("bcc");
    let extend = |name, instance| {
        // With a name, and without an instance, it looks like one more stage of the device's.
        let mut forger = Guest::new(&[1; 32], b"another key");
        (forger.name, forger.rollback_index, forger.instance_hash) = (name, 3, instance);
        let forger = Handover::verify(&device).unwrap().derive(&forger.measure(&[0; 64])).unwrap();
        folder.write("next", &Handover::verify(&forger).unwrap().derive(&lie).unwrap());
        request(&folder, &[("region", "north")]);
    };
    for code in ["device-firmware", "chain-length"] {
        extend(Some("firmware"), None);
        rejects(&folder, code);
        extend(None, None);
        rejects(&folder, "chain-extended");
        extend(Some("firmware"), Some([1; 64]));
        rejects(&folder, "chain-extended");
        folder.run("policy add policy --device device --model board");
    }
    // The same lie passes if the firmware itself tells it.
    folder.write("next", &Handover::verify(&device).unwrap().derive(&lie).unwrap());
    request(&folder, &[("region", "north")]);
    admits(&folder);
}

#[test]
fn no_changed_byte_of_a_request_and_no_cut_of_a_policy_admits_more() {
    let folder = server();
    let policy = String::from_utf8(folder.read("policy")).unwrap();
    let der = folder.shell("openssl req -in request -outform DER");
    let check = |policy: &Policy, request: &[u8]| policy.check(&Request::parse(request)?, &[5; 32]);
    let whole = Policy::parse(&policy).unwrap();
    check(&whole, &der).unwrap();
    for at in 0..der.len() {
        let mut changed = der.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(check(&whole, &changed).is_err() && check(&whole, &der[..at]).is_err(), "{at}");
    }

    request(&folder, &[]);
    let without_claims = folder.read("request");
    folder.run("policy revoke policy --kernel guest --initrd initrd");
    let revoked = String::from_utf8(folder.read("policy")).unwrap();
    for (text, request) in [(policy, without_claims), (revoked, der)] {
        for cut in (0..=text.len()).flat_map(|size| Policy::parse(&text[..size])) {
            assert!(check(&cut, &request).is_err());
        }
    }
}

#[test]
fn the_frozen_request_is_admitted_by_the_frozen_policy() {
    let folder = crate::folder::new();
    folder.write("request", &vector("frozen/request-1.pem"));
    folder.write("policy", &vector("frozen/policy-1.toml"));
    folder.write("challenge", b"a challenge");
    let facts = assert_refuses(&folder, ATTEST, &["short-challenge"]);
    // That is the last of its checks.
    assert_eq!(python(&folder), Err("rejected: short-challenge\n".into()));
    assert_eq!(
        (&facts["dns"], &facts["claims"]),
        (&json!(["notes.example"]), &json!({"region": "north"}))
    );
}
