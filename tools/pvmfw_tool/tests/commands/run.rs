//! `run`, with a script in the place of crosvm.

use crate::folder::{self, PACK, TOOL};

/// `./x test-crosvm` runs the real one. This holds the reading of its status and its second UART.
#[test]
fn run_tells_crosvm_s_endings_apart() {
    let folder = folder::with_own_key();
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

#[test]
fn a_timeout_ends_a_vmm_whose_child_holds_the_console() {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    // The child lasts as long as the test's folder.
    let child = "(while [ -e image ]; do sleep 0.1; done) 2>/dev/null &";
    folder.program("crosvm", &format!("{child}\nwait"));
    let run = "run --vmm crosvm --image image --kernel kernel --timeout 1";
    assert_eq!(folder.json(run)["ending"], "timeout");

    // A kernel that hangs after its panic.
    folder.program("crosvm", "echo '[ 1.0] Kernel panic - not syncing: \x1b[2J'; exec sleep 600");
    let facts = folder.json(run);
    assert_eq!([&facts["ending"], &facts["failure"]], ["timeout", "kernel-panic"]);
    let errors = String::from_utf8(folder.call(run).stderr).unwrap();
    assert!(errors.ends_with("the kernel panicked: \\u{1b}[2J\n"), "{errors}");
}

#[test]
fn run_refuses_what_it_cannot_do_before_it_starts_a_vmm() {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    folder.run(&format!("{PACK} --platform qemu-virt -o qemu-image"));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    for (status, flags, message) in [
        (2, "--image qemu-image --forward 80", "give two ports, such as 8443:443"),
        (2, "--image qemu-image --forward 0:80", "from 1 to 65535"),
        (2, "--image qemu-image --forward 80:80,hostfwd=", "from 1 to 65535"),
        (2, "--image qemu-image --timeout 0", "it must be 1 to"),
        (2, "--image qemu-image --snoop out", "are for --vmm pkvm"),
        (2, "--image image --vmm pkvm --snoop-at text", "--snoop <F>"),
        (2, "--image image --vmm crosvm --forward 8080:80", "give crosvm its own --net"),
        (1, &format!("--image qemu-image --forward {port}:80"), &format!("127.0.0.1:{port}: Addr")),
        (1, "--image qemu-image --vmm pkvm", "pack it with --platform crosvm"),
        (1, "--image image --vmm pkvm", "Run `./x build` in a checkout and copy"),
    ] {
        folder.fails(status, &format!("run --kernel kernel {flags}"), message);
    }
}
