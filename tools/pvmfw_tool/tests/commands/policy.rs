//! `policy add` and `policy revoke`, and the file that they keep.

use crate::concerns::assert_refuses;
use crate::containers::add_footer;
use crate::fleet::{ATTEST, WEB, server, text};
use crate::folder::{self, SIGN, TOOL, Without};

const ADD: &str = "policy add policy --kernel guest --initrd initrd";

#[test]
fn comments_and_line_ends_stay_and_nothing_is_listed_twice() {
    let folder = server();
    let made = text(&folder, "cat policy");
    let noted =
        made.replace("[[release]]", "# Ask before you remove this.\n[[release]] # the shop");
    folder.run("bcc new -o second");
    for line_end in ["\n", "\r\n"] {
        let old = format!("{noted}# no line end").replace('\n', line_end);
        folder.write("policy", old.as_bytes());
        let both = ["policy add policy --device second", "policy revoke policy --device second"];
        both.iter().for_each(|it| assert_eq!(folder.json(it)["new_entries"], 1));
        assert_eq!(folder.json(both[1])["new_entries"], 0);
        assert_eq!(folder.json("policy add policy --device device --device bcc")["new_entries"], 0);

        let new = text(&folder, "cat policy");
        let (heading, rest) = old.split_at(old.find("# Ask").unwrap());
        assert!(new.starts_with(&format!("{heading}[[revoked-device]]{line_end}")), "{new}");
        assert!(new.contains(&format!("{rest}{line_end}{line_end}[[device]]")), "{new}");
        assert_eq!(new.matches('\n').count(), new.matches(line_end).count());
        folder.run(ATTEST);
    }
    folder.write("clean", made.as_bytes());
    for script in ["iconv -t UTF-16 clean", "printf '\\357\\273\\277'; cat clean"] {
        folder.write("policy", &folder.shell(script));
        folder.run(ATTEST);
    }
}

#[test]
fn a_mistake_in_a_policy_is_named_and_admits_nobody() {
    let folder = server();
    let made = text(&folder, "cat policy");
    let release = &made[made.find("[[release]]").unwrap()..made.find("[[device]]").unwrap()];
    let id = "0".repeat(40);
    for (policy, message) in [
        (format!("[[revoked-devices]]\n{made}"), "line 1: unknown field `revoked-devices`"),
        (made.replace("claims", "claim"), "unknown field `claim`"),
        (made.replace("root = \"", "root = \"0"), "it must be 40 hex digits"),
        (made.replace("web.example", "web example"), "is not a DNS name"),
        (made.replace("region=north", "region"), "must be NAME=VALUE"),
        (made.replace("normal", "any"), "unknown variant `any`"),
        (made.replace("firmware = ", "# "), "needs either `firmware` or `model`"),
        (format!("{made}[[device]]\nroot = '{id}'\nmodel = 'x'"), "\"x\", which is not listed"),
        (format!("{made}[[model]]\nname = 'x'\nstage = []"), "has no stage"),
        (format!("{made}{release}"), "is listed twice"),
        (format!("{made}<<<<<<< HEAD\n"), "line 15: "),
        (format!("a = {}", "[".repeat(100_000)), "line 1: "),
    ] {
        folder.write("policy", policy.as_bytes());
        folder.fails(1, ATTEST, message);
        folder.fails(1, "policy revoke policy --device device", message);
        assert_eq!(folder.json(ATTEST).get("code"), None);
    }
    folder.fails(1, "policy add guest --device device", "not a policy");
    folder.fails(1, "policy add key --device device", "not a policy");
    folder.fails(1, "policy revoke absent --device device", "No such file");
    folder.write("policy", b"revoked-device = []\n");
    folder.fails(
        1,
        "policy revoke policy --device device --allow revocation-unlisted",
        "lines such as [[device]]",
    );
}

#[test]
fn add_refuses_what_would_open_the_fleet_or_do_nothing() {
    let folder = server();
    folder.run("bcc export bcc --root -o root");
    folder.run("bcc new --mode debug -o unlocked");
    folder.run(&format!("{SIGN} {} -o newer", WEB.replace('2', "3")));
    folder.fails(2, "policy add policy", "required");
    for (command, message) in [
        ("policy add policy --device next".into(), "this is a guest's chain"),
        ("policy add policy --device next --model board".into(), "this is a guest's chain"),
        ("policy add policy --device root".into(), "it is only a root key"),
        ("policy add policy --device unlocked".into(), "stage 1 is in debug mode"),
        ("policy add policy --device unlocked --allow-debug".into(), "only a --model"),
        (ADD.replace(" --initrd initrd", ""), "initrd"),
        (format!("{ADD} --dns other.example"), "is listed with other names or claims"),
        (format!("{ADD} --dns \u{e9}.example"), "is not a DNS name in ASCII"),
        (format!("{ADD} --claim a/b=c"), "needs a name of 1 to 64"),
    ] {
        folder.fails(1, &command, message);
    }

    folder.run("policy revoke policy --kernel newer --initrd initrd --allow revocation-unlisted");
    folder.run("policy revoke policy --device device --min-rollback-index web:3");
    for command in [ADD, &ADD.replace("guest", "newer"), "policy add policy --device device"] {
        folder.fails(1, command, "to admit it again, first take that out of the file");
    }
}

#[test]
fn add_refuses_a_release_that_its_host_or_a_key_s_thief_could_take_over() {
    let folder = folder::with_own_key();
    for (flags, refused) in [
        ("--console full --cmdline ro", &["open-console"][..]),
        ("--console full", &["open-console", "salt-unmeasured"]),
        ("--console full --salt 01", &["open-console", "salt-unmeasured"]),
        ("--debuggable", &["debug-mode"]),
        ("--console none", &[]),
        ("--salt 01", &[]),
    ] {
        folder.without("guest").run(&format!("{SIGN} {WEB} {flags} -o guest"));
        assert_eq!(assert_refuses(folder.without("policy"), ADD, refused)["new_entries"], 1);
        assert_refuses(&folder, &ADD.replace("add", "revoke"), &[]);
    }
    folder.shell("gzip <kernel >guest");
    add_footer(&folder, "guest", "boot", |it| _ = it.command_line("pvmfw.console=none"));
    assert_refuses(&folder, "policy add policy --kernel guest", &["cannot-run"]);

    crate::hazards::linux_with(&folder, "");
    folder.shell("cp initrd root && echo root | cpio -o -H newc --quiet | head -c 200 >initrd");
    for (flags, code) in [
        ("--prop pvmfw.memory:64 --cmdline init_on_alloc=0", "uncleared-memory"),
        ("--prop pvmfw.memory:64 --rootfs root --out-rootfs disk", "root-fails-open"),
        ("--console log", "initrd-unsized"),
    ] {
        folder
            .without("guest policy")
            .run(&format!("{SIGN} {WEB} {flags} --allow {code} -o guest"));
        assert_refuses(&folder, ADD, &[code]);
    }
}

#[test]
fn commands_that_run_at_once_lose_no_entry() {
    let folder = server();
    folder.shell(&format!(
        "for n in $(seq 12); do {TOOL} policy revoke policy --min-rollback-index guest$n:1 \
         --allow revocation-unlisted & done; wait"
    ));
    assert_eq!(text(&folder, "grep -c minimum policy"), "12\n");
}

#[test]
fn the_highest_index_can_be_listed() {
    let folder = server();
    folder.run(&format!("{SIGN} --name last --rollback-index {} -o last", u64::MAX));
    for count in [1, 0] {
        assert_eq!(folder.json("policy add policy --kernel last")["new_entries"], count);
    }
}
