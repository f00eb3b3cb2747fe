//! The command, over files that stand for Linux's. It runs in a real guest in `crosvm_tests`.

#[path = "command/keys.rs"]
mod keys;
#[path = "command/outputs.rs"]
mod outputs;
#[path = "command/server.rs"]
mod server;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use bcc_handover::{Chain, Handover, older_seal};
use test_support::{filter, openssl_kdf, vector};

const GUEST: &str = env!("CARGO_BIN_EXE_pvmfw-guest");
const TREE: &str = "sys/firmware/devicetree/base";
const ADDRESS: u64 = 0x7fe0_0000;
/// It has rollback index 2.
const HANDOVER: &str = "frozen/versioned-1.next.bcc";

struct Linux(tempfile::TempDir);

impl Linux {
    fn new() -> Self {
        let linux = Self(tempfile::tempdir().unwrap());
        linux.write(&format!("{TREE}/chosen/pvmfw,sealing"), b"versioned\0");
        linux.write(&format!("{TREE}/reserved-memory/blob/compatible"), b"other\0");
        linux.write(&format!("{TREE}/reserved-memory/dice/compatible"), b"google,open-dice\0");
        let reg = [ADDRESS, 4096].map(u64::to_be_bytes);
        linux.write(&format!("{TREE}/reserved-memory/dice/reg"), reg.as_flattened());
        linux.write("challenge", b"a challenge");
        linux.write("dev/mem", b"");
        let memory = File::options().write(true).open(linux.path("dev/mem")).unwrap();
        memory.write_all_at(&page(HANDOVER), ADDRESS).unwrap();
        linux
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).expect(name)
    }

    fn mode(&self, name: &str) -> u32 {
        self.path(name).metadata().expect(name).permissions().mode() & 0o777
    }

    /// The exit status of a script, in which `guest` is the command, and new files are public.
    fn shell(&self, script: &str) -> Option<i32> {
        let script = format!("umask 022; guest() {{ \"$GUEST\" --sysroot . \"$@\"; }}; {script}");
        let mut shell = Command::new("sh");
        shell.current_dir(&self.0).stdin(Stdio::null()).env("GUEST", GUEST);
        shell.args(["-ec", &script]).output().unwrap().status.code()
    }

    fn call(&self, arguments: &str) -> Output {
        let mut command = Command::new(GUEST);
        command.current_dir(&self.0).stdin(Stdio::null()).args(["--sysroot", "."]);
        command.args(arguments.split_terminator(' ')).output().unwrap()
    }

    #[track_caller]
    fn run(&self, arguments: &str) -> Vec<u8> {
        let output = self.call(arguments);
        assert!(output.status.success(), "{output:?}");
        output.stdout
    }

    #[track_caller]
    fn fails(&self, status: i32, arguments: &str, message: &str) {
        let Output { status: found, stdout, stderr } = self.call(arguments);
        let errors = String::from_utf8(stderr).unwrap();
        assert!(errors.contains(message), "{arguments}: {errors}");
        assert_eq!((found.code(), stdout), (Some(status), vec![]));
    }
}

fn page(name: &str) -> Vec<u8> {
    let mut page = vector(name);
    page.resize(4096, 0);
    page
}

#[test]
fn the_driver_comes_before_memory() {
    let linux = Linux::new();
    assert_eq!(linux.run("chain"), vector(HANDOVER)[72..]);
    let text = String::from_utf8(linux.run("show")).unwrap();
    assert!(text.contains("\n3: web, normal mode, key "), "{text}");
    let end = "rollback index: 2\nupdatable: yes\nsealing: versioned\nnew instance: no\n";
    assert!(text.ends_with(end), "{text}");
    linux.write("dev/open-dice0", &page("dice/p384-normal.next.bcc"));
    assert_eq!(linux.run("chain"), vector("dice/p384-normal.next.bcc")[72..]);
}

#[test]
fn a_secret_is_the_one_that_openssl_derives_from_the_format() {
    let (linux, bytes) = (Linux::new(), vector(HANDOVER));
    let seal = Handover::verify(&bytes).unwrap().cdi_seal();
    for (flags, steps) in [("", 0), ("--rollback-index 2", 0), ("--rollback-index 0x0", 2)] {
        let expected =
            openssl_kdf(64, &*older_seal(seal, steps), "Label:数据".as_bytes(), "Secret");
        assert_eq!(linux.run(&format!("secret 数据 {flags}")), expected);
        let short = linux.run(&format!("secret 数据 --size 32 --hex {flags}"));
        assert_eq!(short, format!("{}\n", hex::encode(&expected[..32])).as_bytes());
    }
    linux.fails(1, "secret a --rollback-index 3", "index 2, and cannot know the secrets of 3");
    fs::remove_file(linux.path(&format!("{TREE}/chosen/pvmfw,sealing"))).unwrap();
    linux.fails(1, "secret a --rollback-index 1", "not signed with --updatable");
    assert!(linux.call("secret a").stderr.is_empty());
    linux.write(&format!("{TREE}/chosen/avf,new-instance"), b"");
    assert!(String::from_utf8(linux.call("secret a").stderr).unwrap().contains("new instance"));
}

#[test]
fn a_secret_that_ends_with_this_boot_is_given_only_to_a_guest_that_asks_for_that() {
    let (linux, sealing) = (Linux::new(), format!("{TREE}/chosen/pvmfw,sealing"));
    let secret = linux.run("secret a");
    let outcome = |arguments| {
        let Output { status, stdout, stderr } = linux.call(arguments);
        assert_eq!((status.code(), &stdout), (Some(0), &secret));
        String::from_utf8(stderr).unwrap()
    };
    linux.write(&format!("{TREE}/chosen/avf,new-instance"), b"");
    for lasting in ["instance-disk\0", "deferred\0", "fixed\0", "versioned\0"] {
        linux.write(&sealing, lasting.as_bytes());
        assert_eq!(outcome("secret a"), "", "{lasting}");
    }

    linux.write(&sealing, b"fresh\0");
    for flags in ["", "--hex", "--rollback-index 2", "--allow foreign-key", "-o out"] {
        linux.fails(1, &format!("secret a {flags}"), "To go on anyway: --allow fleeting-secret\n");
    }
    assert!(!linux.path("out").exists());
    assert_eq!(outcome("secret a --allow fleeting-secret"), "");
    // An answer to a challenge need not last.
    linux.run("sign challenge");
    linux.run("request --challenge challenge --key key");

    // Android's firmware names no kind.
    fs::remove_file(linux.path(&sealing)).unwrap();
    assert!(outcome("secret a").ends_with("[fleeting-secret]\n"));
    assert_eq!(outcome("secret a --allow fleeting-secret"), "");
}

#[test]
fn a_retired_key_s_secret_is_the_one_from_before_the_rotation_and_is_given_only_by_name() {
    let (before, after) = (Linux::new(), Linux::new());
    after.write("dev/open-dice0", &page("frozen/rotated-1.next.bcc"));
    let ids = ["rsa4096", "rsa2048"].map(|name| {
        let key = vector(&format!("keys/{name}.avbpubkey"));
        hex::encode(&filter(&["openssl", "sha256", "-binary"], &key)[..8])
    });
    let text = String::from_utf8(after.run("show")).unwrap();
    let end = format!("new instance: no\nretired key: {}\nretired key: {}\n", ids[0], ids[1]);
    assert!(text.ends_with(&end), "{text}");

    let [first, second] = ids.map(|id| format!("secret a --retired-key {id}"));
    for flags in ["", "--rollback-index 1", "--size 16 --hex"] {
        let old = before.run(&format!("secret a {flags}"));
        assert_eq!(after.run(&format!("{first} {flags}")), old);
        assert_ne!(after.run(&format!("{second} {flags}")), old);
        assert_ne!(after.run(&format!("secret a {flags}")), old);
    }
    after.fails(1, &format!("{first} --rollback-index 3"), "cannot know the secrets of 3");
    before.fails(1, &first, "no secret of the retired key");
    let flag = "--retired-key 0123456789abcdef";
    after.fails(1, &format!("secret a {flag}"), "no secret of the retired key 0123456789abcdef");
    for (arguments, message) in [
        ("secret a --retired-key old.pem", "16 hex digits"),
        (&format!("{first} {flag}"), "give one --retired-key"),
        (&format!("wipe {flag}"), "is for `secret` and `disk`"),
        (&format!("disk format device {flag}"), "not for `disk format`"),
        (&format!("disk close name {flag}"), "not for `disk close`"),
    ] {
        after.fails(2, arguments, message);
    }
    after.run("wipe");
    after.fails(1, &first, "was wiped");
    assert_eq!(fs::read(after.path("dev/open-dice0")).unwrap(), [0; 4096]);
}

#[test]
fn openssl_verifies_a_plain_answer_and_a_bound_one() {
    let linux = Linux::new();
    let key = Chain::verify(&linux.run("chain")).unwrap().certificates()[2].key.to_bytes();
    linux.write("key", &[hex::decode("302a300506032b6570032100").unwrap(), key].concat());
    let [key, signature] = ["key", "signature"].map(|name| linux.path(name).display().to_string());
    let verify = "openssl pkeyutl -verify -rawin -pubin -keyform DER -inkey".split(' ');
    let verify: Vec<_> = verify.chain([&key, "-sigfile", &signature, "-in"]).collect();
    linux.write("binding", b"a key");
    let bound = b"pvmfw bound challenge\0\0\0\0\0\0\0\0\x0ba challenge\0\0\0\0\0\0\0\x05a key";
    for (flags, message) in [("", &b"pvmfw challenge\0a challenge"[..]), ("--bind binding", bound)]
    {
        linux.write("signature", &linux.run(&format!("sign challenge {flags}")));
        assert_eq!(filter(&verify, message), b"Signature Verified Successfully\n");
    }
    assert_eq!(linux.run("sign challenge --bind binding"), vector("frozen/bound-1.answer"));
}

#[test]
fn a_wipe_clears_the_handover_and_nothing_beside_it() {
    let linux = Linux::new();
    let memory = File::options().read(true).write(true).open(linux.path("dev/mem")).unwrap();
    memory.write_all_at(&[1], ADDRESS - 1).unwrap();
    memory.write_all_at(&[1, 1], ADDRESS + 4095).unwrap();
    for _ in 0..2 {
        assert_eq!(linux.run("wipe"), b"");
    }
    let mut bytes = [9; 4098];
    memory.read_exact_at(&mut bytes, ADDRESS - 1).unwrap();
    assert_eq!(bytes[..], [&[1][..], &[0; 4096], &[1]].concat());
    for arguments in ["show", "chain", "sign challenge", "secret a", "secret a --rollback-index 1"]
    {
        linux.fails(1, arguments, "was wiped");
    }
    linux.write("dev/open-dice0", &page(HANDOVER));
    linux.run("wipe");
    linux.fails(1, "secret a", "was wiped");
    fs::remove_dir_all(linux.path("dev")).unwrap();
    linux.fails(1, "wipe", "cannot wipe the handover through \"./dev/mem\"");
}

#[test]
fn no_output_holds_a_cdi_and_a_terminal_gets_no_bytes() {
    let (linux, bytes) = (Linux::new(), vector(HANDOVER));
    let handover = Handover::verify(&bytes).unwrap();
    let seal = handover.cdi_seal();
    let cdis =
        [*handover.cdi_attest(), *seal, *older_seal(seal, 1)].map(|it| hex::encode(&it[..8]));
    for arguments in ["show", "chain", "sign challenge", "secret a", "secret a --rollback-index 1"]
    {
        let output = linux.run(arguments);
        let text = hex::encode(&output) + &String::from_utf8_lossy(&output);
        assert!(!cdis.iter().any(|cdi| text.contains(cdi)), "{arguments}");
    }
    let mut script = Command::new("script");
    script.current_dir(&linux.0).stdin(Stdio::null()).env("GUEST", GUEST);
    let output =
        script.args(["-qec", "\"$GUEST\" --sysroot . secret a", "/dev/null"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8(output.stdout).unwrap().contains("the output is a terminal"));
}

#[test]
fn each_failure_names_its_cause() {
    let linux = Linux::new();
    for arguments in [
        "",
        "cdi",
        "show a",
        "sign",
        "secret",
        "secret a --size 15",
        "secret a --size 65",
        "chain --size 16",
        "chain --bind challenge",
        "sign - --bind -",
        "sign challenge --bind challenge --bind challenge",
        "wipe now",
        "secret a --allow everything",
        "secret a -o a -o b",
        "chain -o out",
        "--what",
    ] {
        linux.fails(2, arguments, "see --help");
    }
    linux.fails(1, "sign absent", "\"absent\": No such file");
    for endless_or_empty in ["/dev/zero", "-"] {
        linux.fails(1, &format!("sign {endless_or_empty}"), "1 byte to 1 MiB");
        let bound = format!("sign challenge --bind {endless_or_empty}");
        linux.fails(1, &bound, "a binding has 1 byte to 1 MiB");
    }
    linux.write("dev/open-dice0", &[0; 4096]);
    linux.fails(1, "chain", "damaged, or was wiped");
    linux.write("dev/open-dice0", &[0; 8]);
    linux.fails(1, "chain", "cannot read the handover from \"./dev/open-dice0\"");
    for (gone, message) in
        [("dev", "dev/mem"), (TREE, "pvmfw did not start"), ("sys", "mount sysfs")]
    {
        fs::remove_dir_all(linux.path(gone)).unwrap();
        linux.fails(1, "show", message);
    }
}

#[test]
fn a_wrong_disk_command_is_named() {
    let linux = Linux::new();
    for (arguments, message) in [
        ("disk", "give format, open, close or import"),
        ("disk open device", "takes other arguments"),
        ("disk open device ../name", "a name has"),
        ("disk open device name --force", "not for `disk open`"),
        ("disk open device name --rollback-index 1", "not for `disk open`"),
        ("disk open device name --floor 2 --floor 1", "give --floor once"),
        ("disk open device name --label a --label b", "give --label once"),
        ("disk close name --label data", "not for `disk close`"),
        ("disk format device --floor 1", "not for `disk format`"),
        ("disk format device --label=", "cannot be empty"),
        ("disk format device --sector-size 1024", "512 or 4096"),
        ("disk format device --hex", "neither"),
        ("disk import old new --old-label data", "--old-label and --rollback-index"),
        ("secret data --label data", "that flag is for `disk`"),
    ] {
        linux.fails(2, arguments, message);
    }
}

#[test]
fn a_disk_command_that_fails_gives_a_word_and_a_cause() {
    let linux = Linux::new();
    for (arguments, word, message) in [
        ("disk format challenge --force", "failed", "it is not a block device"),
        ("disk open missing name", "failed", "No such file"),
        ("disk open challenge name --floor 3", "failed", "above this release's own"),
        ("disk import a b --old-label data --rollback-index 3", "failed", "cannot know"),
        ("disk close name", "unsupported", "Linux lacks the device mapper"),
    ] {
        let Output { status, stdout, stderr } = linux.call(arguments);
        let errors = String::from_utf8(stderr).unwrap();
        assert!(
            errors.contains(&format!("error: {word}: ")) && errors.contains(message),
            "{errors}"
        );
        assert_eq!((status.code(), stdout), (Some(1), format!("{word}\n").into_bytes()));
    }
    assert_eq!(fs::read(linux.path("challenge")).unwrap(), b"a challenge");
}
