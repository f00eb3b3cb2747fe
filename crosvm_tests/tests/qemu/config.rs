//! The slot, the config data, the handover and the trusted overlay.

use bcc_handover::{Handover, Mode, Stage};
use config_header::{Builder, Entry, ReservedBlob, Version};
use crosvm_tests::{Outcome, Vm};
use pvmfw_core::Platform;
use pvmfw_core::Reason::{InvalidConfigData, InvalidDiceHandover, SecretDerivationFailed};
use test_support::{dtc, root_overlay, vector};

use crate::vm;

fn with_handover(handover: &[u8]) -> Outcome {
    vm().blobs(&[(Entry::Handover, handover)]).run()
}

fn with_overlay(overlay: &[u8]) -> Vm {
    vm().blobs(&[(Entry::Overlay, overlay)])
}

/// Config data 1.0 with both blobs, and with one of its eight words replaced.
fn with_word(index: usize, value: u32) -> Outcome {
    let mut vm = with_overlay(&root_overlay("extra;"));
    vm.config[4 * index..][..4].copy_from_slice(&value.to_le_bytes());
    vm.run()
}

#[test]
fn a_bad_header_is_refused() {
    for (index, value, cause) in [
        (0, 0x666d_7671, "the magic is 0x666d7671"),
        (1, 0x2_0000, "version 2.0"),
        (1, 0, "version 0.0"),
        (2, 16, "the total size is 16"),
        (2, 0x20_0000, "the total size is 2097152"),
        (2, u32::MAX, "the total size is 4294967295"),
        (2, 64, "past the total size"),
    ] {
        with_word(index, value).refused(InvalidConfigData, cause);
    }
}

#[test]
fn a_bad_table_is_refused() {
    for (index, value, cause) in [
        (4, 8, "entry 0 (handover) is at offset 8"),
        (4, 33, "not a multiple of 8"),
        (4, 0xffff_fff8, "past the total size"),
        (5, u32::MAX, "past the total size"),
        (5, 0, "entry 0 (handover) is mandatory"),
        (6, 40, "entry 1 (overlay) is at offset 40"),
        (7, 0x1000, "past the total size"),
    ] {
        with_word(index, value).refused(InvalidConfigData, cause);
    }
}

#[test]
fn no_config_data_and_a_bare_handover_are_refused() {
    for config in [vec![], vector("dice/ed25519-normal.bcc")] {
        let mut vm = vm();
        vm.config = config;
        vm.run().refused(InvalidConfigData, "the magic is");
    }
}

#[test]
fn an_image_without_a_key_is_refused() {
    vm().slot(Platform::QemuVirt, &[]).run().refused(InvalidConfigData, "no AVB key");
}

#[test]
fn every_version_gives_the_same_secrets() {
    let (handover, overlay) = (vector("dice/ed25519-normal.bcc"), root_overlay("extra;"));
    let expected = vector("guest/sha256-rsa4096.next.bcc");
    for minor in 0..=5 {
        let mut vm = vm();
        let builder = Builder::new(&handover).blob(Entry::Overlay, &overlay);
        vm.config = builder.version(Version::new(1, minor.min(4))).build().unwrap();
        vm.config[4] = minor as u8;
        let outcome = vm.run().booted();
        assert!(outcome.handover().starts_with(&expected));
        assert!(outcome.tree().root().property("extra").is_some());
        assert_eq!(
            outcome.console.contains("warning: config version 1.5 is read as 1.4"),
            minor == 5
        );
    }
}

#[test]
fn a_cut_or_forged_handover_is_refused() {
    let good = vector("dice/ed25519-normal.bcc");
    with_handover(&good[..good.len() - 1])
        .refused(InvalidDiceHandover, "certificate 2: the CBOR is cut short");
    with_handover(&[&[0xa2], &good[1..71]].concat())
        .refused(InvalidDiceHandover, "the chain is missing");
    with_handover(&[0x81; 100_000]).refused(InvalidDiceHandover, "malformed");
    with_handover(&[&good[..73], &[0x81; 8000]].concat()).refused(InvalidDiceHandover, "nested");
    let widest = [&good[..73], &[0x9f], &[0; 9000]].concat();
    with_handover(&widest).refused(InvalidDiceHandover, "more than 8192 bytes");
    for (at, cause) in [
        (4, "does not belong to CDI_attest"),
        (300, "certificate 1: the signature"),
        (1078, "certificate 2: the signature"),
    ] {
        let mut forged = good.clone();
        forged[at] ^= 1;
        with_handover(&forged).refused(InvalidDiceHandover, cause);
    }
}

#[test]
fn chains_of_every_algorithm_are_extended() {
    for name in ["p256", "p384", "mixed"] {
        let parent = vector(&format!("dice/{name}-normal.bcc"));
        let pages = with_handover(&parent).booted().handover();
        assert_eq!(Handover::verify(&pages).unwrap().certificates().len(), 3);
        assert!(pages[73..].starts_with(&parent[73..]));
    }
}

#[test]
fn a_long_chain_takes_more_pages_up_to_the_limit() {
    let extend = |chain: Vec<u8>, _| {
        Handover::verify(&chain)
            .unwrap()
            .derive(&Stage::new(&"n".repeat(1500), 1, Mode::Normal))
            .unwrap()
            .to_vec()
    };
    let chain = (2..31).fold(vector("dice/ed25519-normal.bcc"), extend);
    let pages = with_handover(&chain).booted().handover();
    let handover = Handover::verify(&pages).unwrap();
    assert_eq!((handover.certificates().len(), pages.len()), (32, 15 * 4096));
    with_handover(&pages).refused(SecretDerivationFailed, "more than 32 certificates");
}

#[test]
fn a_bad_overlay_is_refused() {
    let good = root_overlay("extra;");
    for (overlay, cause) in [
        (b"not a tree".to_vec(), "the magic is missing"),
        (good[..good.len() - 1].to_vec(), "but there are only"),
        (dtc("/plugin/; &{/nowhere} { a; };"), "/nowhere"),
        (dtc("/plugin/; &nobody { a; };"), "the label nobody"),
    ] {
        with_overlay(&overlay).run().refused(InvalidConfigData, cause);
    }
}

#[test]
fn a_debug_policy_counts_only_under_a_debug_chain() {
    let policy = root_overlay("avf { guest { common { log = <1>; }; }; };");
    for (chain, bootargs) in [("normal", "panic=-1\0"), ("debug", "panic=-1 console=ttyAMA0\0")] {
        let handover = vector(&format!("dice/ed25519-{chain}.bcc"));
        let vm = vm().blobs(&[(Entry::Handover, &handover), (Entry::Overlay, &policy)]);
        let outcome = vm.arguments(&["--append", "console=ttyAMA0 init=/bin/sh"]).run().booted();
        assert_eq!(outcome.console.contains("the overlay is skipped"), chain == "normal");
        assert_eq!(
            outcome.tree().node("/chosen").unwrap().property("bootargs").unwrap(),
            bootargs.as_bytes()
        );
    }
}

#[test]
fn a_guest_gets_the_reserved_blobs_that_name_it_and_no_trace_of_the_others() {
    let blobs = [
        ReservedBlob::new("other", "x,a", b"not ours", true),
        ReservedBlob::new("test_vm", "x,b", b"ours", true),
    ];
    let mut vm = vm().blobs(&[(Entry::ReservedMemory, &ReservedBlob::write_all(&blobs).unwrap())]);
    // It is named test_vm, and has pages of 16 KiB.
    vm.kernel = vector("guest/properties.img");
    let outcome = vm.run().booted();
    assert_eq!(outcome.residue(), [0x7fe0_0000, 0x7fe0_4000]);
    assert_eq!(outcome.memory(0x7fe0_4000..0x7fe0_4008), b"ours\0\0\0\0");
    let tree = outcome.tree();
    assert_eq!(
        tree.node("/reserved-memory/blob@7fe04000").unwrap().property("compatible").unwrap(),
        b"x,b\0"
    );
}
