//! One mistake for each cause, and the code that it gets.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use bcc_handover::{Handover, Mode, Stage};
use config_header::{Entry, RollbackPolicy};
use pvmfw_core::Cause;
use test_support::{dtc, root_overlay, vector};

use crate::rotation::{retiring, revoking};
use crate::vm::{KEY, TREE, Tokens, Vm, sign};

const NAME: &str = "com.android.virt.name";

/// Only the image meets these. `crosvm_tests` provokes each.
const OF_THE_IMAGE: [&str; 6] = [
    "memory-missing",
    "disk-failed",
    "no-entropy",
    "hypercall-failed",
    "wrong-entry",
    "firmware-fault",
];

fn vm() -> Vm {
    Vm::crosvm()
}

fn with_property(key: &str, value: &str) -> Vm {
    vm().signed(|vbmeta| vbmeta.property(key, value.as_bytes()))
}

fn in_the_config() -> Vec<(&'static str, Vm)> {
    let with_key = |key| {
        let mut vm = vm();
        vm.slot.key = key;
        vm
    };
    let full = (2..32).fold(vector("dice/ed25519-normal.bcc"), |chain, _| {
        let parent = Handover::verify(&chain).unwrap();
        parent.derive(&Stage::new("s", 1, Mode::Normal)).unwrap().to_vec()
    });
    let large = root_overlay(&format!("a = [{}];", "00".repeat(90_000)));
    vec![
        ("config-malformed", vm().blob(Entry::Overlay, b"junk".into())),
        ("config-too-large", vm().blob(Entry::Overlay, large)),
        ("key-missing", with_key(&[])),
        ("key-malformed", with_key(&[0; 520])),
        ("handover-invalid", vm().blob(Entry::Handover, vec![0xa0])),
        ("overlay-failed", vm().blob(Entry::Overlay, dtc("/plugin/; &nowhere { a; };"))),
        ("vm-dtbo-invalid", vm().blob(Entry::VmDtbo, dtc("/ { __symbols__ { a = <1>; }; };"))),
        ("derivation-failed", vm().blob(Entry::Handover, full)),
    ]
}

fn in_the_host_s_tree() -> Vec<(&'static str, Vm)> {
    let kernel = |name, value| vm().edit("/config", |node| _ = node.set_u64s(name, &[value]));
    let catalog = dtc(r#"/plugin/; / { host { #address-cells = <1>; #size-cells = <1>;
        fan { reg = <0x5000 4>; android,pvmfw,target = <&fan>; }; }; }; &{/} { fan: fan { }; };"#);
    let assigning = Vm { tokens: Some(Tokens::default()), ..vm() }.blob(Entry::VmDtbo, catalog);
    let long = vm().signed(|vbmeta| vbmeta.command_line(&"a".repeat(2047)));
    vec![
        ("tree-address", Vm { tree_address: TREE + 1, ..vm() }),
        ("tree-mismatch", vm().without("/", "psci")),
        ("property-forbidden", vm().host("avf { untrusted { compatible; }; };")),
        ("reference-mismatch", vm().blob(Entry::ReferenceTree, dtc("/ { };")).host("avf { a; };")),
        ("device-unconfirmed", assigning.host("fan { reg = <0 0x9000 0 4>; };")),
        ("ram-start", vm().host("memory { reg = <0 0x40000000 0 0x80000000>; };")),
        ("kernel-place-missing", vm().without("/", "config")),
        ("range-empty", kernel("kernel-size", 0)),
        ("range-overlap", kernel("kernel-address", TREE)),
        ("range-outside", kernel("kernel-address", 0x1000)),
        ("misaligned", Vm { granule: 1 << 30, ..vm() }),
        ("command-line-too-long", long.host("chosen { bootargs = \"hostname=a\"; };")),
        ("memory-too-small", with_property("pvmfw.memory", "256")),
        ("instance-id-missing", vm().without("/avf/untrusted", "instance-id")),
    ]
}

fn in_the_guest() -> Vec<(&'static str, Vm)> {
    let file = |name: &str| vm().guest(vector(&format!("guest/{name}")), None);
    let edited = |at: usize| vm().guest(sign(&KEY, |it| it, |vbmeta| vbmeta[at] ^= 1), None);
    let mut changed = vm();
    changed.kernel[100] ^= 1;
    let with_initrd = vm().with_initrd("initrd_normal");
    vec![
        ("footer-missing", file("kernel-unsigned.bin")),
        ("vbmeta-malformed", edited(0)),
        ("vbmeta-unsigned", file("algorithm-none.img")),
        ("key-untrusted", file("sha256-rsa4096.img")),
        ("key-retired", retiring(file("sha256-rsa4096.img"), &[&vector("keys/rsa4096.avbpubkey")])),
        ("signature-invalid", edited(119)),
        ("signature-invalid", edited(300)),
        ("descriptor-refused", vm().signed(|vbmeta| vbmeta.hash("other", b"", b"a"))),
        ("property-invalid", with_property("com.android.virt.page_size", "9")),
        ("kernel-digest", changed),
        ("initrd-missing", vm().guest(with_initrd.kernel.clone(), None)),
        ("initrd-unsigned", vm().guest(vm().kernel, Some(b"initrd".into()))),
        ("initrd-digest", vm().guest(with_initrd.kernel.clone(), Some(b"INITRD".into()))),
        ("initrd-digest", vm().guest(with_initrd.kernel, Some(b"longer initrd".into()))),
    ]
}

fn in_the_rollback_check() -> Vec<(&'static str, Vm)> {
    let mut too_old = vm();
    too_old.slot.min_rollback_index = u64::MAX;
    let pinned = |index, key| {
        let policies = RollbackPolicy::write_all(&[RollbackPolicy::new("a", Some(index), key)]);
        with_property(NAME, "a").blob(Entry::RollbackPolicies, policies.unwrap())
    };
    let disk = Some(Arc::new(Mutex::new(instance_disk::create(&[1; 32]))));
    let first = Vm { disk, ..vm() }.with_initrd("initrd_normal");
    first.plan();
    vec![
        ("rollback-too-low", too_old),
        ("rollback-too-low-for-name", revoking(with_property(NAME, "a"), &[("a", 1)])),
        ("rollback-zero", with_property("com.android.virt.cap", "trusty_security_vm")),
        ("versioned-sealing", with_property("pvmfw.sealing", "versioned")),
        ("name-reserved", with_property(NAME, "desktop-trusty")),
        ("pin-missing", with_property(NAME, "rkp_vm")),
        ("pin-index", pinned(1, None)),
        ("pin-key", pinned(0, Some(0))),
        ("instance-disk-foreign", first.clone().with_initrd("initrd_debug")),
        ("instance-disk-unusable", first.blob(Entry::Handover, vector("dice/p256-normal.bcc"))),
        // This comes from the tests' own machine, through `Refusal::new`.
        ("other", Vm { entropy: None, ..vm() }),
    ]
}

#[test]
fn each_cause_is_given_for_its_own_mistake() {
    let cases = [in_the_config(), in_the_host_s_tree(), in_the_guest(), in_the_rollback_check()];
    let outcomes = cases.concat().into_iter().map(|(code, vm)| (code, vm.run().0.err()));
    let (honest, tree) = (vm(), vm().tree.to_bytes().unwrap());
    let raw = [
        ("config-missing", honest.run_with(&[0; 4096], &tree).0.err()),
        ("tree-malformed", honest.run_with(&honest.config(), &[0; 4096]).0.err()),
    ];
    let mut seen = BTreeSet::from(OF_THE_IMAGE);
    for (code, refusal) in outcomes.chain(raw) {
        let refusal = refusal.expect(code);
        assert_eq!(refusal.cause().code(), code, "{refusal}");
        seen.insert(code);
    }
    assert_eq!(seen, Cause::ALL.iter().map(|cause| cause.code()).collect());
}
