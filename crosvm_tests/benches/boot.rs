//! The firmware's cost in instructions and in memory, beside OpenSSL's in the same run.
//!
//! Under QEMU's `-icount shift=0` an instruction takes one nanosecond, so a guest that reads the
//! counter first thing has the firmware's whole cost. The counts repeat to within a tick.

use std::ops::Range;
use std::path::Path;

use avb::HashAlgorithm::{self, Sha256, Sha512};
use config_header::Entry;
use crosvm_tests::firmware::{self, BINARY, POWER_OFF, WIPE};
use crosvm_tests::{HASHES, Outcome, PROBE, Vm, largest, sign, tool};
use linker::{HEAP, SCRATCH, STACK};
use test_support::{debian, vector};

const MIB: usize = 1 << 20;
const LARGE: usize = 16 * MIB;

fn main() {
    println!(
        "pvmfw.bin: {} bytes ({} KiB), of {} allowed",
        BINARY.len(),
        BINARY.len().div_ceil(1024),
        linker::MAX_BINARY_SIZE
    );
    hashing();
    fixed_cost();
    memory();
}

fn vm() -> Vm {
    Vm::new(tool!()).counting_instructions()
}

/// Instructions from reset to the guest's first, for a guest of `size` bytes.
fn boot(mut vm: Vm, hash: HashAlgorithm, size: usize) -> f64 {
    let mut kernel = PROBE.to_vec();
    kernel.resize(size, 0x5a);
    vm.kernel = sign(&kernel, hash, |vbmeta| vbmeta);
    vm.run().booted().field("nanoseconds").parse().unwrap()
}

fn hashing() {
    let mut plain = vm();
    firmware::hide_sha2(&mut plain.binary);
    let ours = vm().without_firmware(HASHES).run().booted();
    let peer = vm().without_firmware(&openssl_peer()).run().booted();

    println!(
        "\ninstructions a byte   whole boot   bare loop   OpenSSL's loop   whole boot without the instructions"
    );
    for hash in [Sha256, Sha512] {
        // The small guest is larger than the probe as it runs, so both have as much to clear.
        let slope = |vm: &Vm| {
            (boot(vm.clone(), hash, MIB / 8 + LARGE) - boot(vm.clone(), hash, MIB / 8))
                / LARGE as f64
        };
        let bare = |outcome: &Outcome, library: &str| {
            let cost =
                outcome.field(&format!("{library} {}", hash.name())).split(' ').next().unwrap();
            cost.parse::<f64>().unwrap() / MIB as f64
        };
        let (ours, peer) = (bare(&ours, "fast_sha2"), bare(&peer, "openssl"));
        println!(
            "{:<22}{:>10.3}{ours:>12.3}{peer:>17.3}{:>38.1}",
            hash.name(),
            slope(&vm()),
            slope(&plain)
        );
    }
}

/// A guest that is linked with Debian's arm64 `libcrypto.a`.
fn openssl_peer() -> Vec<u8> {
    let archive = debian(&["libssl-dev"]).join("usr/lib/aarch64-linux-gnu/libcrypto.a");
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("peer");
    bare_build::link_with("guests", "openssl_peer", &archive, &target).unwrap()
}

fn fixed_cost() {
    println!(
        "\nmillions of instructions for a whole boot of a 128 KiB guest, with RSA-4096 and two certificates"
    );
    for name in ["ed25519", "p256", "p384"] {
        let vm = vm().blobs(&[(Entry::Handover, &vector(&format!("dice/{name}-normal.bcc")))]);
        println!("{name:<22}{:>10.1}", boot(vm, Sha256, MIB / 8) / 1e6);
    }
}

fn memory() {
    let size = |range: &Range<u64>| (range.end - range.start) / 1024;
    println!("\nKiB of scratch touched   stack, of {}   heap, of {}", size(&STACK), size(&HEAP));
    let (host, overlay) = largest::trees();
    let p384 = vector("dice/p384-normal.bcc");
    let limits = vm()
        .blobs(&[(Entry::Handover, &p384), (Entry::Overlay, &overlay)])
        .under_crosvm(0x8200_0000, host);
    for (name, mut vm) in [("a usual boot", vm()), ("at the input limits", limits)] {
        // Stop before the wipe, and see how much of a pattern is gone.
        const PATTERN: u8 = 0xd7;
        firmware::patch(&mut vm.binary, WIPE, &POWER_OFF);
        let outcome = vm.load(SCRATCH.start, &vec![PATTERN; 2 * MIB]).run().booted();
        let is_touched = |kib: &[u8]| kib.iter().any(|&byte| byte != PATTERN);
        let stack = outcome.memory(STACK).chunks(1024).skip_while(|kib| !is_touched(kib)).count();
        let heap = outcome.memory(HEAP).chunks(1024).filter(|kib| is_touched(kib)).count();
        println!("{name:<22}{stack:>16}{heap:>16}");
    }
}
