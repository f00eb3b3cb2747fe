//! The applet behind pcscd and vpcd.

use std::process::Command;

use test_support::{output, repository};

use crate::commands::SELECT;
use crate::fixture;

#[test]
fn opensc_talks_to_the_applet_through_pcscd() {
    // Unpacked and not installed, since the package would have pcscd listen on every address.
    let architecture =
        String::from_utf8(output(Command::new("dpkg").arg("--print-architecture"))).unwrap();
    let mut fetch = Command::new(repository("scripts").join("debian-arm64"));
    let vpcd = String::from_utf8(output(
        fetch.env("DEBIAN_ARCH", architecture.trim()).arg("vsmartcard-vpcd"),
    ))
    .unwrap();

    let folder = fixture::device("");
    folder.run(&format!("apdu d --boot-priv {SELECT} 80030200080102030405060708"));
    folder.write("driver", vpcd.trim().as_bytes());
    folder.program(
        "client",
        &format!(
            r#"set -e
            ip link set lo up && mount -t tmpfs run /run && mkdir readers
            library=$(find "$(cat driver)" -name 'libifdvpcd.so*' -type f)
            printf 'FRIENDLYNAME "Virtual PCD"\nDEVICENAME /dev/null:0x8C7B\nLIBPATH %s\n' "$library" >readers/vpcd
            timeout 120 pcscd --foreground --config "$PWD/readers" >log &
            daemon=$!
            trap 'kill $daemon' EXIT
            until ss -ltn | grep -q 35963; do kill -0 $daemon; sleep 0.1; done
            pvmfw-device card d &
            until opensc-tool -r 0 --atr 2>/dev/null; do kill -0 $daemon; sleep 0.1; done
            opensc-tool -r 0 -c default -s {SELECT} -s 8001020000 -s 80030200080909090909090909 -s 8002010020{zeroes}00"#,
            zeroes = "00".repeat(32),
        ),
    );
    // pcscd's socket has a fixed path, and vpcd listens on every address. So they get a /run of
    // their own, and a network that has only loopback.
    let text =
        String::from_utf8(folder.shell("unshare --map-root-user --mount --net client")).unwrap();
    for expected in [
        "3b:80:80:01:01",
        "01 02 03 04 05 06 07 08",
        "SW1=0x69, SW2=0x85",
        "F5 A5 FD 42 D1 6A 20 30",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
}
