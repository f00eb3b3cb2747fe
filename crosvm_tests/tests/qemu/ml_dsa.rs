//! ML-DSA in the real image. The guests that another program signed are among the vectors of
//! `guests.rs`.

use avb::PublicKey;
use bcc_handover::Handover;
use config_header::Entry;
use crosvm_tests::Vm;
use linker::{GUEST_PAGES, LARGE_STACK};
use pvmfw_core::{Cause, Platform, Reason, RetiredKey, Slot};
use test_support::{Folder, vector};

use crate::vm;

fn signed_with(name: &str) -> Vm {
    let mut vm = vm().slot(Platform::QemuVirt, &vector(&format!("keys/{name}.avbpubkey")));
    vm.kernel = vector(&format!("guest/{name}.img"));
    vm
}

#[test]
fn a_changed_ml_dsa_signature_or_header_is_refused() {
    const VBMETA: usize = 8192;
    for (name, at) in [("mldsa65", 256 + 1000), ("mldsa87", 119)] {
        let mut vm = signed_with(name);
        vm.kernel[VBMETA + at] ^= 2;
        let outcome = vm.run_as_checked().refused(Reason::PayloadVerificationFailed, "signature");
        assert_eq!(outcome.cause(), Cause::SignatureInvalid);
    }
}

#[test]
fn the_frozen_guests_get_the_same_secrets_and_those_of_the_rsa_key_before() {
    let (rsa, before) = (vector("keys/rsa4096.avbpubkey"), vector("frozen/versioned-1.next.bcc"));
    let retired = [RetiredKey::new(PublicKey::parse(&rsa).unwrap())];
    for name in ["mldsa65", "mldsa87"] {
        let (mut vm, key) = (vm(), vector(&format!("keys/{name}.avbpubkey")));
        let mut slot = Slot::new(Platform::QemuVirt, &key);
        slot.retired_keys = &retired;
        slot.write(&mut vm.binary).unwrap();
        vm.kernel = vector(&format!("frozen/{name}-1.img"));
        let pages = vm.run().booted().handover();
        assert!(pages.starts_with(&vector(&format!("frozen/{name}-1.next.bcc"))));
        let [before, after] = [&before, &pages].map(|it| Handover::verify(it).unwrap());
        assert_eq!(after.retired_seals()[0].1, before.cdi_seal());
    }
}

#[test]
fn a_chain_with_an_ml_dsa_key_is_refused_as_check_foretells() {
    for (name, place) in [("mldsa87-normal", "root key"), ("mldsa-inside", "certificate 1")] {
        let vm = vm().blobs(&[(Entry::Handover, &vector(&format!("dice/{name}.bcc")))]);
        let message = format!("{place}: the key is ML-DSA");
        vm.run_as_checked().refused(Reason::InvalidDiceHandover, &message);
    }
}

/// The frame is forty times the guard page, so the code must touch each page on its way down.
#[test]
fn the_frame_of_ml_dsa_does_not_leap_over_the_guard_page() {
    const MOV_X20_SP: u32 = 0x9100_03f4;
    const MOV_SP: u32 = 0x9100_001f;
    const SOURCE: u32 = 31 << 5;
    const SUB_SP_128_KIB: u32 = 0xd140_001f | 32 << 10;
    let mut vm = signed_with("mldsa87");
    let code = vm.binary.as_chunks_mut().0;
    let word = |bytes: &[u8; 4]| u32::from_le_bytes(*bytes);
    let is_switch =
        |[save, set]: &[_; 2]| word(save) == MOV_X20_SP && word(set) & !SOURCE == MOV_SP;
    let at = 1 + code.array_windows().position(is_switch).unwrap();
    code[at] = (SUB_SP_128_KIB | word(&code[at]) & SOURCE).to_le_bytes();

    let outcome = vm.run().refused(Reason::InternalError, "exception");
    let address = outcome.field("pvmfw: refused").rsplit_once("address 0x").unwrap().1;
    let address = u64::from_str_radix(address, 16).unwrap();
    assert!((GUEST_PAGES.start..LARGE_STACK.start).contains(&address), "{address:#x}");
}

#[test]
fn no_device_is_made_with_a_key_that_its_loader_would_refuse() {
    let folder = Folder::of(env!("CARGO_BIN_EXE_device-under-test"));
    folder.shell("mkdir keys images");
    for name in ["root", "bl2", "avb"] {
        folder.write(&format!("keys/{name}.pem"), &vector("keys/mldsa65.pem"));
    }
    folder.fails(1, "create device --keys keys --images images", "only RSA is supported here");
}
