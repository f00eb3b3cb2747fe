//! `run`, with a script in the place of crosvm.

use crate::folder::{self, PACK, TOOL};

/// `./x test-crosvm` runs the real one. This holds the reading of its status and its second UART.
#[test]
fn run_tells_crosvm_s_endings_apart() {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    let script = r#"
        for argument; do case $argument in type=file,num=2,path=*) eval "port=${argument#*path=}";; esac; done
        . ./behaviour"#;
    folder.program("crosvm", script);

    let word = "PVM_FIRMWARE_INVALID_FDT";
    for (behaviour, status, message) in [
        (format!("printf {word} >$port"), 0, ""),
        (format!("printf {word} >$port; exit 32"), 1, "refused to boot: PVM_FIRMWARE_INVALID_FDT"),
        (format!("echo {word}; printf oops >$port; exit 32"), 1, "was reset"),
        ("exit 1".into(), 1, "crosvm stopped before the guest did"),
    ] {
        folder.write("behaviour", behaviour.as_bytes());
        let output = folder.call("run --vmm crosvm --image image --kernel kernel");
        assert_eq!(output.status.code(), Some(status));
        assert!(String::from_utf8(output.stderr).unwrap().contains(message), "{behaviour}");
    }
    folder.write("behaviour", b"echo $4");
    for (flag, mode) in [("", "unprotected"), (" --protected", "protected")] {
        let text = folder.run(&format!("run --vmm crosvm --image image --kernel kernel{flag}"));
        assert_eq!(text, format!("--{mode}-vm-with-firmware\n"));
    }
}

#[test]
fn a_path_stays_one_value_for_crosvm() {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    folder.program("crosvm", r#"printf '%s\n' "$@""#);
    let name = r#"-a b,ro=true "磁盘""#;
    folder.write(name, b"x");
    let mut run = folder.command(TOOL);
    run.args("run --vmm crosvm --image image".split(' '));
    run.args([format!("--kernel={name}"), format!("--disk={name}")]);
    let arguments = String::from_utf8(test_support::output(&mut run)).unwrap();
    let place = folder.0.path().canonicalize().unwrap().display().to_string();
    let expected = format!("--block\npath=\"{place}/-a b,ro=true \\\"磁盘\\\"\"\n{place}/{name}\n");
    assert!(arguments.ends_with(&expected), "{arguments}");
}
