//! What every command has in common.

use std::os::unix::fs::symlink;

use crate::folder::{self, PACK, SIGN};

#[test]
fn outputs_follow_links_reach_pipes_and_never_replace_a_secret_input() {
    let folder = folder::new();
    let signed = folder.make(SIGN);
    symlink("/proc/self/fd/1", folder.0.path().join("stdout")).unwrap();
    assert_eq!(folder.call(&format!("{SIGN} -o stdout")).stdout, signed);
    symlink("initrd", folder.0.path().join("link")).unwrap();
    folder.run(&format!("{SIGN} -o link"));
    assert_eq!(folder.read("initrd"), signed);

    folder.fails(1, &format!("{SIGN} -o ./key"), "would replace key");
    folder.fails(1, &format!("{PACK} -o bcc"), "would replace bcc");
    folder.fails(1, &format!("{SIGN} -o no/out"), "its folder does not exist");
}

#[test]
fn a_wrong_call_has_status_2() {
    let folder = folder::new();
    let run = "run --image a --kernel b";
    for (arguments, message) in [
        ("frobnicate", "unrecognized subcommand"),
        ("keygen --allow all -o out", "invalid value 'all' for '--allow <CODE>'"),
        ("keygen --allow open_console -o out", "a similar value exists: 'open-console'"),
        ("keygen --bits 1024 -o out", "2048, 4096, 8192"),
        (&format!("{SIGN} --debuggable -o out"), "--initrd"),
        (&format!("{SIGN} --prop novalue -o out"), "KEY:VALUE"),
        (&format!("{SIGN} --rollback-index 18446744073709551616 -o out"), "below 2^64"),
        (&format!("{PACK} --config-version 2.0 -o out"), "1.0 to 1.4"),
        ("pack --bcc bcc -o out", "--avb-key"),
        (&format!("{run} --instance-id 0102"), "128 hex digits"),
        (&format!("{run} --protected"), "is for --vmm crosvm"),
        ("pack out kernel", "3 values required"),
        ("pack out kernel bcc --bcc bcc", "cannot be used with"),
        ("pack --firmware a --bcc bcc --platform crosvm -o out", "--avb-key"),
        ("firmware -o out", "--avb-key"),
        (&format!("{PACK} --reserved-memory a:b -o out"), "NAME:COMPATIBLE:F"),
        (&format!("{PACK} --rollback-policy a -o out"), "NAME:INDEX"),
        (&format!("{run} --cpus 0"), "1 to 512"),
    ] {
        folder.fails(2, arguments, message);
    }
}

#[test]
fn every_command_reports_in_json() {
    let folder = folder::new();
    folder.program("crosvm", "echo the console");
    for (arguments, field) in [
        ("keygen --bits 0x800 -o new", "key"),
        ("bcc new -o out", "root"),
        ("bcc verify out", "certificates"),
        ("bcc extend out --name next --code kernel -o next", "certificates"),
        ("bcc export next -o chain", "root"),
        (&format!("{SIGN} -o guest"), "key"),
        ("measure --kernel guest", "code"),
        ("firmware --avb-key key -o out", "platform"),
        (&format!("{PACK} -o image"), "config_version"),
        ("instance new -o disk", "output"),
        ("overlay dtbo dtbo --allow wrong-input -o out", "size"),
        ("check --image image --kernel guest", "steps"),
        ("run --vmm crosvm --image image --kernel guest", "ending"),
        ("inspect image", "kind"),
        ("completions bash", "text"),
        ("man", "text"),
    ] {
        let facts = folder.json(arguments);
        assert!(facts["error"].is_null() && !facts[field].is_null(), "{arguments}: {facts}");
    }
    let error = &folder.json("inspect \"a\u{9b}\n")["error"];
    assert!(error.as_str().unwrap().starts_with("file \"a\u{9b}\n: No such file"), "{error}");
}

#[test]
fn colour_and_progress_are_for_a_terminal_alone() {
    let folder = folder::with_own_key();
    folder.shell("truncate -s 64M large");
    folder.run(&format!("{SIGN} --initrd large -o guest"));
    folder.run(&format!("{PACK} -o image"));
    let check = "check --image image --kernel guest --initrd large";
    let on_a_terminal = |setting: &str| {
        let line = format!("TERM=xterm {setting} script -qec 'pvmfw-tool {check}' /dev/null");
        String::from_utf8(folder.shell(&line)).unwrap()
    };
    let (green, bar) = ("\x1b[32m", " of 64.00 MiB");
    let text = on_a_terminal("");
    assert!(text.contains(green) && text.contains(bar), "{text}");
    assert!(!on_a_terminal("NO_COLOR=1").contains(green));
    let text = folder.run(check);
    assert!(!text.contains(['\x1b', '\r']) && !text.contains(bar), "{text}");
}

#[test]
fn the_shells_take_the_completions_and_man_takes_the_page() {
    let folder = folder::new();
    let complete = "pvmfw-tool completions zsh | zsh -n
        pvmfw-tool completions bash > words
        bash -c '. ./words; COMP_WORDS=(pvmfw-tool sign --roll) COMP_CWORD=2
            _pvmfw__tool pvmfw-tool --roll sign; echo ${COMPREPLY[*]}'";
    assert_eq!(folder.shell(complete), b"--rollback-index\n");

    let page = folder.shell("pvmfw-tool man | LC_ALL=C.UTF-8 groff -man -ww -Tutf8 -P-cbou 2>&1");
    let page = String::from_utf8(page).unwrap();
    for part in ["PVMFW-TOOL BCC VERIFY", "--signing-helper", "pvmfw-tool keygen -o key.pem"] {
        assert!(page.replace('‐', "-").contains(part), "{part}: {page}");
    }
    assert!(!page.contains("warning:"), "{page}");
}
