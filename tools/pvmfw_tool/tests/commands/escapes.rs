//! What clap and the VMMs say of the user's text cannot control the terminal.

use crate::folder::{self, Folder, PACK, SIGN, TOOL};

/// It clears the screen, sets the window's title, starts a line again, and reverses the rest.
const HOSTILE: &str = "a\x1b[2J\x1b]0;b\x07\u{9b}1m\rc\u{202e}d";
const SPELT: &str = r"a\u{1b}[2J\u{1b}]0;b\u{7}\u{9b}1m\rc\u{202e}d";

/// The status, and the standard error as a terminal gets it, less the tool's own colours.
fn errors(folder: &Folder, arguments: &str) -> (Option<i32>, String) {
    let mut tool = folder.command(TOOL);
    let output = tool.env("CLICOLOR_FORCE", "1").args(arguments.replace('%', HOSTILE).split(' '));
    let output = output.output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    let text = ["\x1b[0m", "\x1b[1m", "\x1b[31m"].iter().fold(text, |all, it| all.replace(it, ""));
    assert!(!text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'), "{text:?}");
    (output.status.code(), text)
}

#[test]
fn a_wrong_call_is_quoted_in_printable_form() {
    let folder = folder::new();
    for arguments in [
        "%",
        "help %",
        "bcc %",
        "inspect --%",
        "inspect a %",
        "keygen --bits %",
        "run --vmm %",
        "run --instance-id %",
        "check --strict=%",
        "sign --prop %",
        "pack --rollback-policy %:%",
    ] {
        let (status, text) = errors(&folder, arguments);
        assert!(status == Some(2) && text.contains(SPELT), "{arguments}: {text}");
    }
    let (_, text) = errors(&folder, "run --vmm a\nverdict:");
    assert!(text.starts_with(r"error: invalid value 'a\nverdict:'"), "{text}");
}

#[test]
fn a_vmm_that_does_not_start_gives_its_reason_in_printable_form() {
    let folder = folder::with_own_key();
    folder.run(&format!("{SIGN} -o guest"));
    folder.run(&format!("{PACK} --platform qemu-virt -o image"));
    let run = "run --image image --kernel guest";
    // QEMU has a device of this name only when it runs the guest, and not when it writes its tree.
    let late = format!("{run} --disk initrd -- -blockdev null-co,node-name=disk0");
    for (arguments, reason) in [
        (format!("{run} --cpu %"), SPELT),
        (format!("{run} -- -device %"), SPELT),
        (format!("{run} -- -version"), "it ended without a message (exit status: 0)"),
        (late, "node-name='disk0'"),
    ] {
        let (status, text) = errors(&folder, &arguments);
        let error = text.lines().last().unwrap();
        assert_eq!(status, Some(1));
        assert!(
            error.starts_with("error: QEMU did not start: ") && error.contains(reason),
            "{text}"
        );
    }

    folder.write("hostile", format!("{HOSTILE}\n").as_bytes());
    let real = "case $* in *dumpdtb*) PATH=${PATH#*:} exec qemu-system-aarch64 \"$@\";; esac";
    for (behaviour, reason) in [("cat hostile >&2; exit 3", SPELT), ("kill -9 $$", "SIGKILL")] {
        folder.program("qemu-system-aarch64", &format!("{real}\n{behaviour}"));
        assert!(errors(&folder, run).1.lines().last().unwrap().contains(reason), "{behaviour}");
    }
    folder.run(&format!("{PACK} -o image"));
    folder.program("crosvm", "cat hostile >&2; exit 1");
    let (_, text) = errors(&folder, &format!("{run} --vmm crosvm"));
    assert!(text.ends_with(&format!("before the guest did: {SPELT} (exit status: 1)\n")), "{text}");
}
