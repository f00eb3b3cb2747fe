//! Counts the instructions of a boot. Under QEMU's `-icount shift=0` an instruction takes one
//! nanosecond, so a guest that reads the counter first thing has the firmware's whole cost. The
//! counts repeat to within a tick.

use avb::HashAlgorithm::{self, Sha256, Sha512};
use bcc_handover::{Handover, Mode, Stage};
use config_header::Entry;
use crosvm_tests::{HASHES, Outcome, PROBE, Vm, build_folder, firmware, sign, sign_with};
use dtbo_apply::Tree;
use pvmfw_core::Platform;
use test_support::vector;

use crate::{MIB, libcrypto, vm};

/// A kernel size above what the probe takes as it runs, so that the firmware has equally much to
/// clear in every boot.
const SMALL: usize = MIB / 8;
const LARGE: usize = 16 * MIB;

/// Instructions from reset to the guest's first, for a kernel and an initrd of these sizes.
fn boot(mut vm: Vm, hash: HashAlgorithm, kernel_size: usize, initrd_size: usize) -> f64 {
    let mut kernel = PROBE.to_vec();
    kernel.resize(kernel_size, 0x5a);
    vm.initrd = (initrd_size > 0).then(|| vec![0x5a; initrd_size]);
    vm.kernel = sign(&kernel, hash, |vbmeta| match &vm.initrd {
        Some(initrd) => vbmeta.hash("initrd_normal", b"", initrd),
        None => vbmeta,
    });
    vm.memory += ((kernel_size + initrd_size) / MIB) as u64;
    count(&vm)
}

fn count(vm: &Vm) -> f64 {
    vm.run().booted().field("nanoseconds").parse().unwrap()
}

pub fn hashing() {
    let mut plain = vm();
    firmware::hide_sha2(&mut plain.binary);
    let peer =
        bare_build::link_with("guests", "openssl_peer", &libcrypto(), build_folder!()).unwrap();
    let [ours, peer] = [HASHES, &peer].map(|guest| vm().without_firmware(guest).run().booted());
    let bare = |outcome: &Outcome, name: String| {
        outcome.field(&name).split(' ').next().unwrap().parse::<f64>().unwrap() / MIB as f64
    };

    println!("instructions a byte      whole boot   bare loop   OpenSSL's loop");
    for hash in [Sha256, Sha512] {
        let name = hash.name();
        let slope = |vm: &Vm| {
            (boot(vm.clone(), hash, SMALL + LARGE, 0) - boot(vm.clone(), hash, SMALL, 0))
                / LARGE as f64
        };
        let (own, other) =
            (bare(&ours, format!("fast_sha2 {name}")), bare(&peer, format!("openssl {name}")));
        println!("{name:<25}{:>10.3}{own:>12.3}{other:>17.3}", slope(&vm()));
        let other = bare(&peer, format!("openssl plain {name}"));
        println!("  without the extension  {:>10.3}{other:>29.3}", slope(&plain));
    }
    let both = |size| boot(vm(), Sha256, size, size);
    println!(
        "sha256, two streams      {:>10.3}",
        (both(SMALL + LARGE) - both(SMALL)) / (2 * LARGE) as f64
    );
}

pub fn fixed_cost() {
    println!(
        "\nmillions of instructions for a whole boot of a {} KiB guest, with RSA-4096",
        PROBE.len() / 1024
    );
    let two = |name| vector(&format!("dice/{name}-normal.bcc"));
    let stage = Stage::new("third", 1, Mode::Normal);
    let three = Handover::verify(&two("ed25519")).unwrap().derive(&stage).unwrap().to_vec();
    for (name, handover) in [
        ("Ed25519, 2 certificates", two("ed25519")),
        ("Ed25519, 3 certificates", three),
        ("P-256, 2 certificates", two("p256")),
        ("P-384, 2 certificates", two("p384")),
    ] {
        let cost = boot(vm().blobs(&[(Entry::Handover, &handover)]), Sha256, PROBE.len(), 0);
        println!("{name:<25}{:>10.2}", cost / 1e6);
    }
    println!("the same with Ed25519, 2 certificates, and another key for the guest");
    for (name, key) in [("RSA-8192", "rsa8192"), ("ML-DSA-65", "mldsa65"), ("ML-DSA-87", "mldsa87")]
    {
        let mut vm = vm().slot(Platform::QemuVirt, &vector(&format!("keys/{key}.avbpubkey")));
        vm.kernel = sign_with(key, PROBE, Sha256, |vbmeta| vbmeta);
        println!("{name:<25}{:>10.2}", count(&vm) / 1e6);
    }
}

pub fn guest_growth() {
    println!("\ninstructions for each further byte of an initrd");
    let base = boot(vm(), Sha256, SMALL, SMALL);
    for size in [16, 128, 1024] {
        let cost = boot(vm(), Sha256, SMALL, SMALL + size * MIB) - base;
        println!("{:<25}{:>10.3}", format!("{size} MiB"), cost / (size * MIB) as f64);
    }
}

/// Prints how the cost grows with the host's tree. The last tree has nearly 2 MiB and 65,536 items,
/// in nodes as wide as they may be.
pub fn tree_growth() {
    println!("\ninstructions for each further byte of the host's tree");
    let base = boot(vm(), Sha256, SMALL, 0);
    for width in [125, 1000, 8000] {
        let mut overlay = Tree::new();
        let fragment = overlay.root_mut().ensure_child("fragment").set_str("target-path", "/");
        for group in ["a", "b", "c", "d"] {
            let group = fragment.ensure_child("__overlay__").ensure_child(group);
            for index in (0..width).rev() {
                group.ensure_child(&format!("device@{index:08x}")).set("data", &[1; 24]);
            }
        }
        let overlay = overlay.to_bytes().unwrap();
        let size = overlay.len();
        let cost = boot(vm().host_overlay(overlay), Sha256, SMALL, 0) - base;
        println!("{:<25}{:>10.1}", format!("{} KiB", size / 1024), cost / size as f64);
    }
}
