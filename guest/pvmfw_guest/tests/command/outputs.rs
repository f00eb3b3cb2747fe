//! The file that `secret` or `unwrap` writes is whole or absent, and only its owner can read it.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileTypeExt;

use test_support::vector;

use crate::Linux;
use crate::server::UNWRAP;

/// A call that succeeds, its secret, and a call of the same command that fails.
type Calls = (&'static str, Vec<u8>, String);

/// A guest with the frozen wrapped secret, and its calls of `unwrap` and of `secret`.
fn guest() -> (Linux, [Calls; 2]) {
    let linux = Linux::new();
    linux.write("key", &vector("frozen/request-1.key"));
    linux.write("ca", &vector("frozen/wrapped-1.ca.pem"));
    linux.write("wrapped", &vector("frozen/wrapped-1.pem"));
    let calls = [
        (UNWRAP, b"a secret".into(), UNWRAP.replace("--challenge challenge", "--challenge ca")),
        ("secret a", linux.run("secret a"), "secret a --rollback-index 3".into()),
    ];
    (linux, calls)
}

fn names(linux: &Linux) -> BTreeSet<std::ffi::OsString> {
    fs::read_dir(&linux.0).unwrap().map(|entry| entry.unwrap().file_name()).collect()
}

#[test]
fn an_output_is_whole_and_private_or_as_it_was() {
    let (linux, calls) = guest();
    let before = names(&linux);
    for (good, secret, bad) in calls {
        assert_eq!(linux.shell(&format!("guest {bad} -o out")), Some(1));
        // The secret is known by now, and it is the write that fails.
        assert_eq!(
            linux.shell(&format!("trap '' XFSZ; ulimit -f 0; guest {good} -o out")),
            Some(1)
        );
        assert_eq!(names(&linux), before);

        assert_eq!(linux.shell(&format!("echo old >out; guest {bad} -o out")), Some(1));
        assert_eq!(linux.read("out"), b"old\n");
        assert_eq!(linux.shell(&format!("guest {good} -o out")), Some(0));
        assert_eq!((&linux.read("out"), linux.mode("out")), (&secret, 0o600));

        fs::remove_file(linux.path("out")).unwrap();
        assert_eq!(linux.run(&format!("{good} --hex --output out")), b"");
        let text = format!("{}\n", hex::encode(secret));
        assert_eq!((linux.read("out"), linux.mode("out")), (text.into(), 0o600));
        fs::remove_file(linux.path("out")).unwrap();
    }
}

#[test]
fn an_output_replaces_no_input_no_link_and_no_special_file() {
    let (linux, _) = guest();
    let script = "ln key hard; ln -s key soft; mkfifo pipe; echo old >out; ln -s out link";
    assert_eq!(linux.shell(script), Some(0));
    let inputs = ["wrapped", "challenge", "key", "ca", "./key", "hard", "soft"];
    let before = inputs.map(|name| linux.read(name));
    for input in inputs {
        linux.fails(1, &format!("{UNWRAP} -o {input}"), "the output would replace");
    }
    let from_input = UNWRAP.replace("--key key", "--key -");
    assert_eq!(linux.shell(&format!("guest {from_input} -o key <key")), Some(1));
    assert_eq!(inputs.map(|name| linux.read(name)), before);

    for output in ["pipe", "dev"] {
        linux.fails(1, &format!("secret a -o {output}"), "it is not a regular file");
    }
    assert!(linux.path("pipe").metadata().unwrap().file_type().is_fifo());
    linux.run(&format!("{UNWRAP} -o link"));
    assert!(linux.path("link").is_symlink());
    assert_eq!((linux.read("out"), linux.mode("out")), (b"a secret".into(), 0o600));
}

#[test]
fn a_redirected_secret_is_private_and_a_failure_leaves_no_empty_file() {
    let (linux, calls) = guest();
    for (good, secret, bad) in calls {
        assert_eq!(linux.shell(&format!("guest {good} >out")), Some(0));
        assert_eq!((linux.read("out"), linux.mode("out")), (secret, 0o600));
        for (call, status) in [(bad, 1), (format!("{good} --what"), 2)] {
            assert_eq!(linux.shell(&format!("guest {call} >out")), Some(status));
            assert!(!linux.path("out").exists(), "{call}");
        }
    }
}

#[test]
fn a_log_and_the_output_of_another_command_are_left_alone() {
    let (linux, [(good, _, bad), _]) = guest();
    for (script, status, start) in [
        (format!("guest {bad} >>out"), 1, ""),
        (format!("guest {good} >>out"), 0, "a secret"),
        (format!("guest {bad} >out 2>&1"), 1, "pvmfw-guest: error: "),
        (format!("guest {good} >out 2>&1"), 0, "a secret"),
        (format!("{{ echo earlier; guest {bad}; }} >out"), 1, "earlier\n"),
        (format!("guest {bad} -o other >out"), 1, ""),
        ("guest sign absent >out".into(), 1, ""),
        ("guest sign >out".into(), 2, ""),
    ] {
        assert_eq!(linux.shell(&script), Some(status), "{script}");
        assert!(linux.read("out").starts_with(start.as_bytes()), "{script}");
        assert_eq!(linux.mode("out"), 0o644, "{script}");
        fs::remove_file(linux.path("out")).unwrap();
    }
}
