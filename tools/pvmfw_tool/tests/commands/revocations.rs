//! A revocation that ends with status 0 has revoked all that was meant.

use crate::concerns::{assert_refuses, assert_warns};
use crate::fleet::{ATTEST, WEB, admits, python, rejects, server, text};
use crate::folder::{self, Folder, SIGN};

/// Makes three devices' chains, their policy `all`, and `records` with a request of each, as Android's
/// factory tool prints them.
fn with_devices() -> Folder {
    let folder = folder::new();
    folder.shell(
        r#"for n in 0 1 2; do
            pvmfw-tool bcc new -o $n.bcc && pvmfw-tool bcc export $n.bcc -o $n.chain
            pvmfw-tool bcc export $n.bcc --root -o $n.root && pvmfw-tool policy add all --device $n.chain
            { printf '\204\1\240'; cat $n.chain; printf '\204\100\240\100\100'; } >$n.request
            printf '{"csr":"%s","name":"default"}\n' "$(base64 -w0 $n.request)" >>records
        done"#,
    );
    folder
}

/// Which of the three devices a copy of `all` revokes after this list was given to it.
fn revoked(folder: &Folder, list: &str) -> [bool; 3] {
    folder.write("policy", &folder.read("all"));
    assert_warns(folder, &format!("policy revoke policy --device {list}"), &[]);
    let policy = String::from_utf8(folder.read("policy")).unwrap();
    [0, 1, 2].map(|n| {
        let root = &folder.json(&format!("inspect {n}.root"))["root"]["id"];
        policy.contains(&format!("[[revoked-device]]\nroot = {root}"))
    })
}

#[test]
fn every_device_of_a_list_is_added_and_revoked() {
    let folder = with_devices();
    folder.shell(
        "cat ?.chain >chains && cat ?.root >roots && cat ?.request >requests && base64 chains >base64
        { cat 0.bcc; head -c 99 /dev/zero; cat 1.chain; echo; cat 2.root; } >mixed
        for chain in ?.chain; do base64 -w0 $chain; echo; done >lines",
    );
    for list in ["chains", "roots", "requests", "base64", "lines", "mixed", "records"] {
        assert_eq!(revoked(&folder, list), [true; 3], "{list}");
    }
    for list in ["chains:1", "records:1"] {
        assert_eq!(revoked(&folder, list), [false, true, false], "{list}");
    }
    folder.run("policy add new --device records");
    assert_eq!(folder.read("new"), folder.read("all"));
}

#[test]
fn a_list_with_a_damaged_entry_revokes_nothing_and_its_entries_keep_their_numbers() {
    let folder = with_devices();
    folder.shell(
        r#"sed '1a adb: device offline' records >noisy && sed '1s/"csr":"[^"]*"/"csr":""/' records >failed
        sed '1s/.*/{"error":"no device"}/' records >absent && cat ?.chain | head -c -1 >cut"#,
    );
    for (list, message) in [
        ("noisy", "it has more than the JSON of certificate requests"),
        ("failed", "its record 0 has no certificate request"),
        ("failed:0", "its record 0 has no certificate request"),
        ("absent", "its record 0 has no certificate request"),
        ("records:3", "as records:0 to records:2"),
        ("cut", "--allow input-left-out"),
    ] {
        folder.fails(1, &format!("policy revoke all --device {list}"), message);
    }
    for list in ["failed:1", "absent:1"] {
        assert_eq!(revoked(&folder, list), [false, true, false], "{list}");
        assert_eq!(folder.make(&format!("bcc export {list}")), folder.read("1.chain"));
    }
}

#[test]
fn a_revocation_of_what_was_never_admitted_is_refused() {
    let folder = server();
    folder.run("bcc new -o stranger");
    folder.run(&format!("{SIGN} {WEB} --cmdline ro -o other"));
    for (what, message) in [
        ("--min-rollback-index wbe:3", "no release of \"wbe\""),
        ("--kernel other --initrd initrd", "never admitted this release"),
        ("--device stranger --min-rollback-index web:2", "never admitted the device"),
    ] {
        let refused = format!("revocation-unlisted: {message}");
        assert_refuses(&folder, &format!("policy revoke policy {what}"), &[&refused]);
    }
    folder.fails(2, "policy revoke policy --min-rollback-index web:0", "it must be 1 to");
    folder.run(ATTEST);
}

#[test]
fn both_verifiers_read_hex_in_either_case_and_refuse_a_misspelt_value() {
    let folder = server();
    let made = text(&folder, "cat policy");
    let value = |key: &str| made.split(&format!("\n{key} = \"")).nth(1)?.split('"').next();
    let [root, authority, code] = ["root", "authority", "code"].map(|it| value(it).unwrap());
    let upper = |text: &str| {
        [root, authority, code]
            .iter()
            .fold(text.into(), |all: String, it| all.replace(it, &it.to_uppercase()))
    };
    let device = format!("[[revoked-device]]\nroot = '{root}'\n");
    let release = format!(
        "[[revoked-release]]\nname = 'web'\nindex = 2\nauthority = '{authority}'\ncode = '{code}'\n"
    );
    folder.write("policy", upper(&made).as_bytes());
    admits(&folder);
    for (revocation, code) in [(&device, "device-revoked"), (&release, "release-revoked")] {
        folder.write("policy", (upper(revocation) + &made).as_bytes());
        rejects(&folder, code);
    }
    for (revocation, message) in [
        (device.replace(root, &root[1..]), "root of a revoked-device is not hex"),
        (device.replace(root, &format!("O{}", &root[1..])), "root of a revoked-device is not hex"),
        (release.replace(code, &code[2..]), "code of a revoked-release is not hex"),
        (release.replace("= 2", "= '2'"), "index of a revoked-release is not a number"),
    ] {
        folder.write("policy", (revocation + &made).as_bytes());
        folder.fails(1, ATTEST, "policy policy: line ");
        assert!(python(&folder).unwrap_err().contains(message), "{message}");
    }
}

#[test]
fn neither_verifier_takes_a_policy_with_a_demand_that_it_would_pass_over() {
    let folder = server();
    let made = text(&folder, "cat policy");
    let release = &made[made.find("[[release]]").unwrap()..];
    for (policy, message) in [
        (made.replace("[[device]]", "[[device]]\nmin-stored = ['bl2:4']"), "do not go together"),
        (made.clone() + &release.replace("region", "zone"), "listed twice"),
    ] {
        folder.write("policy", policy.as_bytes());
        folder.fails(1, ATTEST, "policy policy: ");
        assert!(python(&folder).unwrap_err().contains(message), "{message}");
    }
}
