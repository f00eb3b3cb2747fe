//! A host that offers every device that it could type through, and types through them all.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crosvm_tests::{linux_6_1, linux_6_12};
use test_support::Folder;

use super::{ROOT, SIGN, boot, make_disk, workshop};

/// Listens on every terminal that there is, with SysRq turned on, until the host has been heard on
/// all of them or its `patience` has ended. Then it writes what it heard to its second disk.
const LISTENER: &str = r#"
    echo 1 >/proc/sys/kernel/sysrq
    echo "guest: printed to the standard output"
    echo "guest: printed to the console" >/dev/console
    echo "<3>guest: printed to the log" >/dev/kmsg
    : >/run/heard
    names=$(ls /sys/class/tty | grep -vE '^(console|ptmx|tty|tty[02-9]|tty[1-6].)$')
    for name in $names; do
        (read -r line </dev/$name && echo $name >>/run/heard && cat </dev/$name >/dev/null) 2>/dev/null &
    done
    sleep 1
    echo listening | dd of=/dev/vdb conv=sync,fsync 2>/dev/null
    for second in $(seq $patience); do
        dmesg | grep -q 'sysrq: HELP' && echo serial-sysrq >>/run/heard
        dmesg | grep -q 'sysrq: Emergency Sync' && echo keyboard-sysrq >>/run/heard
        [ $(sort -u /run/heard | grep -c .) = 6 ] && break
        sleep 1
    done
    echo heard $(sort -u /run/heard), has $names $(grep -o Keyboard /proc/bus/input/devices) |
        dd of=/dev/vdb conv=sync,fsync 2>/dev/null"#;

const DEVICES: &str = "-device virtio-serial-pci -device virtconsole,chardev=virtio \
    -device pci-serial,chardev=pci -device virtio-keyboard-pci -mon chardev=control,mode=control";

/// A socket of QEMU's. QEMU is started twice, and is not there at first, so this connects anew.
fn send(folder: &Folder, name: &str, socket: &mut Option<UnixStream>, text: &str) {
    let mut stream = socket.take().or_else(|| UnixStream::connect(folder.0.path().join(name)).ok());
    if let Some(stream) = &mut stream {
        stream.set_nonblocking(true).unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    }
    *socket = stream.filter(|mut stream| stream.write_all(text.as_bytes()).is_ok());
}

/// Returns what the guest heard, and what it printed.
fn type_everywhere(folder: &Folder, console: &str, patience: u32) -> (String, String) {
    make_disk(folder, &format!("patience={patience}{LISTENER}"));
    // `log` is the default.
    let flag = if console == "log" { String::new() } else { format!(" --console {console}") };
    folder.shell("rm -f signed");
    folder.run(&format!("{SIGN} {ROOT} --cmdline quiet{flag}"));
    folder.write("report", &[0; 4096]);

    let press = |keys: &str| {
        let keys = keys.split('-').map(|key| format!(r#"{{"type":"qcode","data":"{key}"}}"#));
        let keys = keys.collect::<Vec<_>>().join(",");
        format!(r#"{{"execute":"send-key","arguments":{{"hold-time":10,"keys":[{keys}]}}}}"#)
    };
    // After a break, the next byte on a serial console is a SysRq command.
    let commands = [
        r#"{"execute":"qmp_capabilities"}"#,
        r#"{"execute":"chardev-send-break","arguments":{"id":"serial0"}}"#,
        &press("ret"),
        &press("alt-sysrq-s"),
    ];
    let commands = commands.concat();
    let mut sockets = [("virtio", "\n", None), ("pci", "\n", None), ("control", &*commands, None)];
    let options = sockets
        .each_ref()
        .map(|(name, ..)| format!("-chardev socket,id={name},path={name},server=on,wait=off"));
    let flags = format!("--disk disk --disk report -- {} {DEVICES}", options.join(" "));
    let (status, printed) = boot(folder, &flags, |_| {
        if !folder.read("report").starts_with(b"listening") {
            return "";
        }
        sockets.iter_mut().for_each(|(name, text, socket)| send(folder, name, socket, text));
        "h\n"
    });
    assert_eq!(status, 0, "{printed}");
    let report = String::from_utf8(folder.read("report")).unwrap();
    (report.lines().next().unwrap().into(), printed)
}

fn assert_deaf(kernel: &Path, consoles: &[&str]) {
    let folder = workshop(kernel);
    folder.run("initramfs --modules linux --module virtio_console --module virtio_input -o initrd");
    // With a full console each way works, so the host below really tries them all.
    let (heard, printed) = type_everywhere(&folder, "full", 100);
    let all = "heard hvc0 keyboard-sysrq serial-sysrq tty1 ttyAMA0 ttyS0, has ";
    assert!(heard.starts_with(all) && heard.ends_with("Keyboard"), "{heard}\n{printed}");

    for &console in consoles {
        let (heard, printed) = type_everywhere(&folder, console, 3);
        assert_eq!(heard, "heard , has tty1 ttyprintk", "{printed}");
        for place in ["standard output", "console", "log"] {
            let is_printed = printed.contains(&format!("guest: printed to the {place}"));
            assert_eq!(is_printed, console == "log", "{place}: {printed}");
        }
        // Before the VM starts, the tool warns of the published key.
        let mut lines = printed.lines().skip_while(|it| it.starts_with("warning: key "));
        assert!(console == "log" || lines.all(|it| it.starts_with("pvmfw: ")), "{printed}");
    }
}

#[test]
fn nothing_that_the_host_types_reaches_a_guest_without_a_full_console() {
    assert_deaf(&linux_6_12(), &["log", "none"]);
}

#[test]
fn nothing_that_the_host_types_reaches_a_guest_whose_drivers_are_modules() {
    assert_deaf(&linux_6_1(), &["log"]);
}
