//! `run` with a Linux guest: its devices, its network and its endings, under QEMU and under pKVM.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Stdio};
use std::thread;

use crosvm_tests::{guest_kernel, initramfs, linux_6_12};
use serde_json::Value;
use test_support::{Folder, repository, vector};

use crate::installed;

const NETWORK: &str = "ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up";

/// A folder with a guest of this kernel and initrd, and the command that runs it under `vmm`.
fn guest(vmm: &str, linux: &Path, initrd: &[u8]) -> (Folder, String) {
    let folder = installed::folder();
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.write("Image", &std::fs::read(linux.join("Image")).unwrap());
    folder.write("initrd", initrd);
    let platform = if vmm == "qemu" { "qemu-virt" } else { "crosvm" };
    folder.run(&format!("pack --avb-key key --bcc bcc --platform {platform} -o image"));
    folder.run("sign --key key --kernel Image --initrd initrd --cmdline quiet -o guest");
    let files = "--image image --kernel guest --initrd initrd";
    (folder, format!("run --vmm {vmm} {files} --memory 192 --timeout 600"))
}

pub fn script(vmm: &str, script: &str) -> (Folder, String) {
    guest(vmm, &guest_kernel(), &initramfs::build(script, &[]))
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Starts `run --json`, and returns once the console has shown `ready`.
fn start(folder: &Folder, run: &str) -> (Child, impl FnOnce(Child) -> (Value, String) + use<>) {
    let mut tool = folder.command("pvmfw-tool");
    tool.args(run.split(' ')).arg("--json").stdin(Stdio::piped());
    let mut child = tool.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut errors, mut console) = (BufReader::new(child.stderr.take().unwrap()), String::new());
    while !console.contains("ready") {
        assert_ne!(errors.read_line(&mut console).unwrap(), 0, "{console}");
    }
    let finish = move |child: Child| {
        errors.read_to_string(&mut console).unwrap();
        (serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap(), console)
    };
    (child, finish)
}

/// The kernel argument that the guide gives against the host's clock.
fn clock_advice() -> String {
    let guide = std::fs::read_to_string(repository("docs/guests.md")).unwrap();
    let row = guide.lines().find(|line| line.starts_with("| the time")).unwrap();
    row.split('`').find(|it| it.starts_with("initcall_blacklist=")).unwrap().into()
}

/// The guest has two CPUs and three disks. It takes a line from the console, sends 1 MiB back over
/// each of two forwarded ports, copies one disk to another, and tries to call the host. It
/// follows the guide's advice on the clock.
fn a_guest_uses_every_device(vmm: &str) {
    let bait = TcpListener::bind("127.0.0.1:0").unwrap();
    let (folder, run) = script(
        vmm,
        &format!(
            "{NETWORK}
            echo online: $(cat /sys/devices/system/cpu/online)
            echo clocks: $(grep -lE '4103[01]$' /sys/bus/amba/devices/*/id | wc -l) $(ls /sys/class/rtc) .
            for port in 7 8; do nc -l -p $port -e head -c 1048576 & done
            until [ $(netstat -ltn | grep -c LISTEN) = 2 ]; do sleep 0.1; done
            echo ready; read line; echo typed: $line
            dd if=/dev/vda of=/dev/vdc bs=300k conv=fsync
            nc -w 1 10.0.2.2 {} </dev/null || echo no way out",
            bait.local_addr().unwrap().port()
        ),
    );
    folder.shell(&format!(
        "pvmfw-tool sign --key key --kernel Image --initrd initrd --cmdline 'quiet {}' \
         --console full --allow published-key -o guest",
        clock_advice()
    ));
    let bytes: Vec<_> = (0..1u32 << 18).flat_map(u32::to_le_bytes).collect();
    folder.write("a,b", &bytes);
    folder.write("short", b"less than a sector");
    File::create(folder.0.path().join("copy")).unwrap().set_len(1 << 20).unwrap();
    let ports = [free_port(), free_port()];
    let disks = "--disk a,b --disk short --disk copy";
    let forwards = format!("--forward {}:7 --forward {}:8", ports[0], ports[1]);
    let (mut child, finish) = start(&folder, &format!("{run} --cpus 2 {disks} {forwards}"));

    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    for port in ports {
        assert!(sockets.contains(&format!(" 0100007F:{port:04X} 00000000:0000 0A ")), "{sockets}");
        let mut stream = &TcpStream::connect(("127.0.0.1", port)).unwrap();
        let mut echo = vec![0; bytes.len()];
        thread::scope(|scope| {
            let (mut stream_again, bytes) = (stream, &bytes);
            scope.spawn(move || stream_again.write_all(bytes).unwrap());
            stream.read_exact(&mut echo).unwrap();
        });
        assert!(echo == bytes);
    }
    let line = "longer than the FIFO of a UART, ".repeat(8) + "and whole";
    writeln!(child.stdin.as_ref().unwrap(), "{line}").unwrap();
    let keyboard = child.stdin.take();
    let (facts, console) = finish(child);
    drop(keyboard);

    assert_eq!(facts["ending"], "power-off", "{console}");
    for text in ["online: 0-1", "clocks: 1 .", &format!("typed: {line}"), "no way out"] {
        assert!(console.contains(text), "{text}: {console}");
    }
    assert!(folder.read("copy") == bytes && !console.contains("swiotlb"), "{console}");
    bait.set_nonblocking(true).unwrap();
    assert!(bait.accept().is_err());
}

#[test]
fn a_guest_uses_every_device_under_qemu() {
    a_guest_uses_every_device("qemu");
}

#[test]
fn a_guest_uses_every_device_under_pkvm() {
    a_guest_uses_every_device("pkvm");
}

#[test]
fn with_outbound_or_with_a_card_of_the_user_s_own_the_guest_reaches_the_host() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    thread::spawn(move || {
        server.incoming().try_for_each(|it| it?.write_all(b"hello from the host\n"))
    });
    let (folder, run) = script("qemu", &format!("{NETWORK}; sleep 1 | nc 10.0.2.2 {port}"));
    for flags in ["--outbound", "-- -nic user"] {
        assert!(folder.run(&format!("{run} {flags}")).contains("hello from the host"), "{flags}");
    }
}

#[test]
fn the_ending_tells_a_panic_and_a_failed_root_from_a_reset() {
    let ending = |(folder, run): (Folder, String)| {
        let facts = folder.json(&run);
        assert_eq!(facts["ending"], "reset", "{facts}");
        (facts["failure"].as_str().map(String::from), facts["error"].to_string())
    };
    assert_eq!(ending(script("qemu", "reboot -f")).0, None);

    let (failure, error) = ending(script("pkvm", "exit 1"));
    assert_eq!(failure.as_deref(), Some("kernel-panic"));
    assert!(error.contains("the kernel panicked: Attempted to kill init!"), "{error}");

    // Our initramfs, in a guest that was signed without a root.
    let folder = installed::folder();
    let initrd = folder.make(&format!("initramfs --modules {}", guest_kernel().display()));
    let (failure, error) = ending(guest("qemu", &guest_kernel(), &initrd));
    assert_eq!(failure.as_deref(), Some("root-failed"));
    assert!(error.contains("sign with --rootfs"), "{error}");
}

#[test]
fn under_pkvm_a_refusal_has_its_code() {
    let (folder, run) = script("pkvm", "");
    folder.write("initrd", b"another initrd");
    let facts = folder.json(&run);
    assert_eq!([&facts["ending"], &facts["code"]], ["refused", "initrd-digest"], "{facts}");
}

#[test]
fn under_pkvm_a_timeout_leaves_json_and_no_process() {
    let (folder, run) = script("pkvm", "sleep 1000");
    let port = free_port();
    let facts = folder.json(&format!("{} --forward {port}:80", run.replace("600", "1")));
    assert_eq!(facts["ending"], "timeout", "{facts}");
    TcpListener::bind(("127.0.0.1", port)).unwrap();
}

#[test]
fn debian_s_kernel_cannot_use_a_disk_when_protected_and_run_says_why() {
    let linux = linux_6_12();
    let (folder, run) = guest("pkvm", &linux, &initramfs::reading_a_disk(&linux, ""));
    folder.write("disk", b"a line\n");
    let facts = folder.json(&format!("{run} --disk disk"));
    assert!(facts["error"].to_string().contains("Linux needs DMA_RESTRICTED_POOL"), "{facts}");
}

#[test]
fn a_host_kernel_without_protected_vms_is_named() {
    let (folder, run) = script("pkvm", "");
    let facts = folder.json(&format!("{run} --host-linux {}", linux_6_12().display()));
    assert!(facts["error"].to_string().contains("that takes Linux 7.1 or later"), "{facts}");
}
