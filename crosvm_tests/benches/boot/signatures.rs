//! Where the instructions of a boot go, and what its signatures cost beside OpenSSL's.

use std::cmp::Reverse;
use std::fs;

use avb::HashAlgorithm::Sha256;
use config_header::Entry;
use crosvm_tests::{Census, PROBE, Vm, debian_kernel, initramfs, sign_with, tool};
use pvmfw_core::Platform;
use test_support::{debian, vector};

/// How many functions a profile lists.
const LISTED: usize = 8;

pub fn profile_and_compare() {
    let [_, p256, p384, ml_dsa_65, ml_dsa_87] = [
        ("ed25519", "rsa4096"),
        ("p256", "rsa4096"),
        ("p384", "rsa4096"),
        ("ed25519", "mldsa65"),
        ("ed25519", "mldsa87"),
    ]
    .map(|(chain, key)| profile(chain, key));

    let speeds = openssl_speed();
    println!("\nmillions of instructions       pvmfw   OpenSSL");
    let row = |name: &str, ours: u64, operation: &str| {
        let theirs = per_operation(&speeds, operation);
        println!("{name:<25}{:>11.2}{:>10.2}", ours as f64 / 1e6, theirs / 1e6);
    };
    for (census, bits) in [(p256, 256), (p384, 384)] {
        let cost = |function| census.cost_of(&["nist_ecdsa::arithmetic", function]);
        row(
            &format!("P-{bits}, verifying"),
            cost("::verifies"),
            &format!("{bits} bits ECDSA verify"),
        );
        row(&format!("P-{bits}, signing"), cost("::sign"), &format!("{bits} bits ECDSA sign"));
    }
    for (census, name) in [(ml_dsa_65, "ML-DSA-65"), (ml_dsa_87, "ML-DSA-87")] {
        let cost = census.cost_of(&["ml_dsa_levels::verifies"]);
        row(&format!("{name}, verifying"), cost, &format!("{name} signature verify"));
    }
}

/// Prints the functions in which a boot spends the most.
fn profile(chain: &str, key: &str) -> Census {
    let mut vm =
        Vm::new(tool!()).slot(Platform::QemuVirt, &vector(&format!("keys/{key}.avbpubkey")));
    vm.kernel = sign_with(key, PROBE, Sha256, |vbmeta| vbmeta);
    let handover = vector(&format!("dice/{chain}-normal.bcc"));
    let (census, outcome) = Census::take(vm.blobs(&[(Entry::Handover, &handover)]));
    outcome.booted();

    let mut rows = Vec::from_iter(census.by_function());
    rows.sort_by_key(|row| Reverse(row.1));
    let rest = ("all others", rows.split_off(LISTED).iter().map(|row| row.1).sum());
    println!("\nmillions of instructions by function, with {chain} and {key}");
    for (name, count) in rows.into_iter().chain([rest]) {
        println!("{:>6.2}  {name:.100}", count as f64 / 1e6);
    }
    census
}

/// What Debian 13's arm64 `openssl speed` prints under Linux, on the clock on which an instruction
/// takes a nanosecond.
fn openssl_speed() -> String {
    let root = debian(&["--with-depends", "openssl", "trixie"]);
    let libraries = [
        "ld-linux-aarch64.so.1",
        "libc.so.6",
        "libcrypto.so.3",
        "libssl.so.3",
        "libz.so.1",
        "libzstd.so.1",
    ];
    let read = |name: &str, folder: &str| {
        (format!("lib/{name}"), fs::read(root.join(folder).join(name)).unwrap())
    };
    let mut files = Vec::from(libraries.map(|name| read(name, "usr/lib/aarch64-linux-gnu")));
    files.push(read("openssl", "usr/bin"));
    let script = "/lib/openssl speed -elapsed -seconds 1 ecdsap256 ecdsap384 ML-DSA-65 ML-DSA-87";
    let initrd = tempfile::NamedTempFile::new().unwrap();
    fs::write(&initrd, initramfs::build(script, &files)).unwrap();
    crate::linux::console_without_firmware(&debian_kernel().join("Image"), initrd.path())
}

/// The nanoseconds of one operation, from a line such as `Doing ...: 9 NAME ops in 1.00s`.
fn per_operation(speeds: &str, name: &str) -> f64 {
    let read = |line: &str| {
        let (count, rest) = line.rsplit_once(": ")?.1.split_once(' ')?;
        let seconds =
            rest.strip_prefix(name)?.rsplit_once(" in ")?.1.trim_end().strip_suffix('s')?;
        Some(seconds.parse::<f64>().ok()? * 1e9 / count.parse::<f64>().ok()?)
    };
    speeds.lines().find_map(read).unwrap_or_else(|| panic!("no {name} in:\n{speeds}"))
}
