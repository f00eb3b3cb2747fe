//! The policy for a guest's signature.

use std::cell::Cell;

use bcc_handover::{Handover, Mode};
use pvmfw_core::Reason::PayloadVerificationFailed;
use pvmfw_core::{Initrd, Refusal, SignedKernel, check_guest};
use test_support::{DESCRIPTORS_2048, guest_cases, resign, vector};

use crate::vm::{KERNEL, KEY, Vm, sign};

#[test]
fn every_vector_gives_its_verdict_and_its_handover_on_both_platforms() {
    for case in guest_cases() {
        for vm in [Vm::crosvm(), Vm::qemu()] {
            let mut vm = vm.guest(case.kernel.clone(), case.initrd.clone());
            vm.slot.key = case.trusted_key.clone().leak();
            match vm.run().0 {
                Err(refusal) => assert_eq!(refusal.reason().as_str(), case.expect, "{}", case.name),
                Ok(plan) => {
                    assert_eq!(
                        ("boot", plan.debuggable),
                        (&*case.expect, case.debuggable),
                        "{}",
                        case.name
                    );
                    assert_eq!(plan.entry, KERNEL);
                    assert_eq!(Handover::verify(&plan.handover).unwrap().certificates().len(), 3);
                    if let Some(expected) = &case.next_handover {
                        assert_eq!(*plan.handover, *expected, "{}", case.name);
                    }
                }
            }
        }
    }
}

#[test]
fn another_key_is_named_beside_ours() {
    let mut vm = Vm::crosvm();
    vm.slot.key = test_support::vector("keys/rsa4096.avbpubkey").leak();
    let [theirs, ours] = [KEY.public_key(), vm.slot.key]
        .map(|key| hex::encode(&avb::PublicKey::parse(key).unwrap().fingerprint()[..8]));
    vm.assert_refused(
        PayloadVerificationFailed,
        &format!("key {theirs}, but the firmware trusts {ours}"),
    );
}

#[test]
fn a_descriptor_may_be_there_once() {
    let twice = Vm::crosvm().signed(|vbmeta| vbmeta.hash("boot", b"", b"other"));
    twice.assert_refused(PayloadVerificationFailed, "\"boot\" is there twice");
    let name = "com.android.virt.name";
    let twice = Vm::crosvm().signed(|vbmeta| vbmeta.property(name, b"a").property(name, b"a"));
    twice.assert_refused(PayloadVerificationFailed, "name is there twice");
    let unrelated = Vm::crosvm().signed(|vbmeta| vbmeta.property("x", b"a").property("x", b"\xff"));
    assert_eq!(unrelated.plan().entry, KERNEL);
}

/// A guest with one property before its hash descriptor, whose vbmeta is changed and signed again.
fn edited(at: usize, bytes: &[u8]) -> Vm {
    let edit = |vbmeta: &mut Vec<u8>| {
        vbmeta[at..][..bytes.len()].copy_from_slice(bytes);
        resign(vbmeta, |_| ());
    };
    Vm::crosvm()
        .guest(sign(&KEY, |vbmeta| vbmeta.rollback_index(5).property("k", b"v"), edit), None)
}

#[test]
fn chains_are_refused_and_hash_trees_and_unknown_tags_are_ignored() {
    let tagged = |tag| edited(DESCRIPTORS_2048 + 7, &[tag]);
    tagged(4).assert_refused(PayloadVerificationFailed, "chains to another");
    assert_eq!([tagged(1).plan().entry, tagged(99).plan().entry], [KERNEL; 2]);
}

#[test]
fn a_kernel_needs_a_digest_of_at_least_one_byte() {
    let boot = DESCRIPTORS_2048 + 40;
    edited(boot + 7, &[1])
        .assert_refused(PayloadVerificationFailed, "no hash descriptor names boot");
    edited(boot + 67, &[0]).assert_refused(PayloadVerificationFailed, "has no digest");
    edited(boot + 16, &[0xff; 8]).assert_refused(PayloadVerificationFailed, "does not match");

    let mut kernel = vec![0; 4096];
    let vbmeta =
        avb::sign::Builder::new(avb::HashAlgorithm::Sha256).hash("boot", b"", b"").sign(&KEY);
    avb::sign::append_footer(&mut kernel, &vbmeta.unwrap());
    Vm::crosvm().guest(kernel, None).assert_refused(PayloadVerificationFailed, "does not match");
}

#[test]
fn an_index_at_another_location_counts_as_zero() {
    let version = |location| {
        let plan = edited(127, &[location]).plan();
        Handover::verify(&plan.handover).unwrap().certificates()[2].security_version
    };
    assert_eq!([version(0), version(1)], [Some(5), Some(0)]);
}

#[test]
fn an_initrd_that_matches_both_descriptors_is_the_normal_one() {
    let kernel = sign(
        &KEY,
        |v| v.hash("initrd_debug", b"", b"same").hash("initrd_normal", b"", b"same"),
        |_| (),
    );
    let plan = Vm::crosvm().guest(kernel, Some(b"same".into())).plan();
    assert!(!plan.debuggable);
    assert_eq!(Handover::verify(&plan.handover).unwrap().certificates()[2].mode, Mode::Normal);
}

#[test]
fn a_debug_initrd_is_read_once_unless_its_salt_is_its_own() {
    struct Counted(Cell<usize>);
    impl Initrd for Counted {
        fn size(&self) -> u64 {
            5
        }

        fn stream(&self, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
            self.0.update(|passes| passes + 1);
            take(b"debug");
            Ok(())
        }
    }
    for (salt, normal, passes) in [("", "other", 1), ("salt", "longer", 1), ("salt", "other", 2)] {
        let kernel = sign(
            &KEY,
            |v| {
                v.hash("initrd_normal", salt.as_bytes(), normal.as_bytes()).hash(
                    "initrd_debug",
                    b"",
                    b"debug",
                )
            },
            |_| (),
        );
        let (kernel, initrd) = (SignedKernel::verify(&kernel, KEY.public_key()), Counted(0.into()));
        assert!(kernel.unwrap().with_initrd(Some(&initrd)).unwrap().describe().debuggable);
        assert_eq!(initrd.0.get(), passes);
    }
}

/// The sample kernel has 5333 bytes.
#[test]
fn side_by_side_each_end_of_the_kernel_and_of_the_initrd_is_checked() {
    for size in [1, 64, 5333, 20_000] {
        let initrd = vec![7; size];
        let kernel = sign(&KEY, |vbmeta| vbmeta.hash("initrd_normal", b"salt", &initrd), |_| ());
        let honest = Vm::crosvm().guest(kernel, Some(initrd));
        assert_eq!(honest.plan().entry, KERNEL);
        check_guest(&honest.kernel, honest.initrd.as_deref(), KEY.public_key()).unwrap();
        for (in_kernel, in_initrd) in [(0, 0), (5332, size - 1)] {
            let mut vm = honest.clone();
            vm.initrd.as_mut().unwrap()[in_initrd] ^= 1;
            vm.assert_refused(PayloadVerificationFailed, "the initrd does not match");
            vm.kernel[in_kernel] ^= 1;
            vm.assert_refused(PayloadVerificationFailed, "the kernel does not match");
            vm.initrd = honest.initrd.clone();
            vm.assert_refused(PayloadVerificationFailed, "the kernel does not match");
            assert!(check_guest(&vm.kernel, vm.initrd.as_deref(), KEY.public_key()).is_err());
        }
    }
}

#[test]
fn malformed_properties_are_named() {
    let long_name = [b'n'; 1025];
    for (key, values) in [
        ("com.android.virt.name", &[&b""[..], b"\xff", &long_name][..]),
        ("com.android.virt.cap", &[b"", b"remote_attest|", b"\xff"]),
        ("com.android.virt.page_size", &[b"", b"0", b"-4", b"0x10", b"18014398509481984"]),
        ("pvmfw.sealing", &[b"", b"other"]),
    ] {
        for value in values {
            let vm = Vm::crosvm().signed(|vbmeta| vbmeta.property(key, value));
            vm.assert_refused(PayloadVerificationFailed, key);
        }
    }
}

#[test]
fn a_signed_command_line_follows_the_host_s_and_changes_the_code_hash() {
    let code =
        |vm: &Vm| Handover::verify(&vm.plan().handover).unwrap().certificates()[2].code.clone();
    let joined = Vm::crosvm().signed(|vbmeta| vbmeta.command_line("init=/a").command_line("ro"));
    assert_eq!(joined.guest_property("/chosen", "bootargs").unwrap(), b"panic=-1 init=/a ro\0");
    assert_eq!(
        code(&joined),
        code(&Vm::crosvm().signed(|vbmeta| vbmeta.command_line("init=/a ro")))
    );
    assert_ne!(code(&joined), code(&Vm::crosvm().signed(|vbmeta| vbmeta)));

    let long = |size| {
        let vm = Vm::crosvm().without("/chosen", "bootargs");
        vm.signed(|vbmeta| vbmeta.command_line(&"x".repeat(size)))
    };
    assert_eq!(long(2047).guest_property("/chosen", "bootargs").unwrap().len(), 2048);
    long(2048).assert_refused(PayloadVerificationFailed, "more than 2047 bytes");
}

#[test]
fn a_command_line_for_disabled_hash_trees_is_left_out() {
    for (flags, expected) in [(1, "panic=-1 ro\0"), (2, "panic=-1\0")] {
        let set_flags = |vbmeta: &mut Vec<u8>| {
            vbmeta[DESCRIPTORS_2048 + 19] = flags;
            resign(vbmeta, |_| ());
        };
        let vm =
            Vm::crosvm().guest(sign(&KEY, |vbmeta| vbmeta.command_line("ro"), set_flags), None);
        assert_eq!(vm.guest_property("/chosen", "bootargs").unwrap(), expected.as_bytes());
    }
}

#[test]
fn only_a_debuggable_guest_gets_all_of_the_host_s_arguments() {
    let bootargs = |descriptor| {
        let vm = Vm::crosvm()
            .with_initrd(descriptor)
            .host(r#"chosen { bootargs = "panic=-1 rdinit=/x"; };"#);
        vm.guest_property("/chosen", "bootargs").unwrap()
    };
    assert_eq!(bootargs("initrd_normal"), b"panic=-1\0");
    assert_eq!(bootargs("initrd_debug"), b"panic=-1 rdinit=/x\0");
}

#[test]
fn only_ml_dsa_is_verified_on_the_large_stack() {
    Vm { has_large_stack: false, ..Vm::crosvm() }.plan();
    let mut vm = Vm::crosvm().guest(vector("guest/mldsa65.img"), None);
    vm.slot.key = vector("keys/mldsa65.avbpubkey").leak();
    vm.plan();
    vm.has_large_stack = false;
    vm.assert_refused(pvmfw_core::Reason::InternalError, "no large stack");
}
