//! However `run` is ended, it leaves no VMM, no file and no raw terminal behind.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use crosvm_tests::tool;

use crate::vm;

/// `b .`
const SPIN: [u8; 4] = 0x1400_0000u32.to_le_bytes();

/// On a terminal of its own. The last `cat` ends when QEMU does, which holds the pipe open.
const SESSION: &str = r#"trap : INT; stty -g > before
    sh -c 'echo $$ > pid; exec "$TOOL" run --image image --kernel kernel 3>&1 >/dev/tty' |
        sh -c 'trap "" INT; exec cat'
    stty -g > after; echo ended"#;

fn end_by(signal: Option<&str>) {
    let (folder, vm) = (tempfile::tempdir().unwrap(), vm().guest(&SPIN, None));
    let path = |name| folder.path().join(name);
    fs::write(path("image"), vm.image()).unwrap();
    fs::write(path("kernel"), vm.kernel).unwrap();
    fs::write(path("session"), SESSION).unwrap();
    fs::create_dir(path("tmp")).unwrap();
    let mut terminal = Command::new("timeout");
    terminal.args([
        "600",
        "env",
        "--default-signal",
        "script",
        "-qec",
        "exec sh session",
        "/dev/null",
    ]);
    terminal.current_dir(&folder).env("TOOL", tool!()).env("TMPDIR", path("tmp"));
    let mut terminal = terminal.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();

    let mut screen = BufReader::new(terminal.stdout.take().unwrap());
    assert!(screen.by_ref().lines().any(|line| line.unwrap().contains("the guest is verified")));
    let read = |name| fs::read_to_string(path(name)).unwrap();
    match signal {
        None => terminal.stdin.as_mut().unwrap().write_all(b"\x03").unwrap(),
        Some(name) => drop(test_support::output(
            Command::new("sh").args(["-c", &format!("kill -{name} {}", read("pid"))]),
        )),
    }
    let mut rest = String::new();
    screen.read_to_string(&mut rest).unwrap();
    assert!(terminal.wait().unwrap().success() && rest.contains("ended"), "{rest}");
    assert!(!rest.contains("error"), "{rest}");
    assert_eq!(read("after"), read("before"));
    assert_eq!(fs::read_dir(path("tmp")).unwrap().count(), 0);
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    end_by(None);
}

#[test]
fn no_signal_leaves_anything_behind() {
    ["TERM", "HUP", "KILL"].into_iter().for_each(|signal| end_by(Some(signal)));
}
