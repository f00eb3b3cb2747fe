//! Revoking a guest's releases by name, and retiring a signing key.

use std::iter::successors;
use std::sync::LazyLock;

use avb::PublicKey;
use avb::sign::SigningKey;
use bcc_handover::{Cdi, Handover, older_seal};
use config_header::{Entry, RollbackPolicy, write_keys};
use pvmfw_core::Reason::{InvalidConfigData, InvalidPayload, PayloadVerificationFailed};
use pvmfw_core::{NamedMinimums, RetiredKey};
use test_support::{resign, vector};

use crate::vm::{KEY, Vm, sign};

const NAME: &str = "com.android.virt.name";
const WEB: &[(&str, &str)] = &[(NAME, "web"), ("pvmfw.sealing", "versioned")];

static OLD: &LazyLock<SigningKey> = &KEY;
static NEW: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::parse(&vector("keys/rsa4096.pem")).unwrap());
static OTHER: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::parse(&vector("keys/other4096.pem")).unwrap());

pub fn retiring(mut vm: Vm, keys: &[&[u8]]) -> Vm {
    let keys = keys.iter().map(|key| RetiredKey::new(PublicKey::parse(key).unwrap()));
    vm.slot.retired_keys = keys.collect::<Vec<_>>().leak();
    vm
}

pub fn revoking(mut vm: Vm, minimums: &[(&str, u64)]) -> Vm {
    vm.slot.named_minimums = NamedMinimums::new(minimums, Box::leak(Box::default())).unwrap();
    vm
}

/// A guest that `key` signed, under an image that trusts that key.
fn build(key: &'static SigningKey, index: u64, properties: &[(&str, &str)], initrd: &str) -> Vm {
    let kernel = sign(
        key,
        |vbmeta| {
            let vbmeta = vbmeta.rollback_index(index).hash(initrd, b"", b"initrd");
            properties.iter().fold(vbmeta, |all, (key, value)| all.property(key, value.as_bytes()))
        },
        |_| (),
    );
    let mut vm = Vm::crosvm().guest(kernel, Some(b"initrd".into()));
    vm.slot.key = key.public_key();
    vm
}

fn guest(key: &'static SigningKey, index: u64, properties: &[(&str, &str)]) -> Vm {
    build(key, index, properties, "initrd_normal")
}

/// The same guest, under an image that trusts the new key and retires the old one.
fn rotated(mut vm: Vm) -> Vm {
    vm.slot.key = NEW.public_key();
    retiring(vm, &[OLD.public_key()])
}

fn with_extra_key(vm: Vm, key: &[u8]) -> Vm {
    vm.blob(Entry::Keys, write_keys(&[key]).unwrap())
}

fn pinned(vm: Vm, index: u64, key: Option<u16>) -> Vm {
    let policies = RollbackPolicy::write_all(&[RollbackPolicy::new("web", Some(index), key)]);
    vm.blob(Entry::RollbackPolicies, policies.unwrap())
}

/// The guest's own CDI_seal, and then those under retired keys.
fn seals(vm: &Vm) -> Vec<Cdi> {
    let plan = vm.plan();
    let handover = Handover::verify(&plan.handover).unwrap();
    let retired = handover.retired_seals().iter().map(|it| *it.1);
    [*handover.cdi_seal()].into_iter().chain(retired).collect()
}

/// Whether the guest can compute `secret` from what it gets.
fn knows(vm: &Vm, secret: Cdi) -> bool {
    let older = |seal| successors(Some(seal), |it| Some(*older_seal(it, 1))).take(1024);
    seals(vm).into_iter().flat_map(older).any(|it| it == secret)
}

#[test]
fn a_name_s_minimum_shuts_out_its_old_releases_alone_and_changes_no_secret() {
    let revoked = |vm| revoking(vm, &[("mail", 9), ("web", 3), ("web", 2)]);
    revoked(guest(OLD, 2, WEB)).assert_refused(InvalidPayload, "this guest's name, 3");
    for vm in [
        guest(OLD, 3, WEB),
        guest(OLD, 4, WEB),
        guest(OLD, 1, &[(NAME, "web2"), WEB[1]]),
        guest(OLD, 1, &[(NAME, "we")]),
        guest(OLD, 1, &[]),
    ] {
        let (before, after) = (vm.plan(), revoked(vm).plan());
        assert_eq!((before.handover, before.tree), (after.handover, after.tree));
    }

    let mut extra = with_extra_key(guest(&OTHER, 2, WEB), OTHER.public_key());
    extra.slot.key = OLD.public_key();
    for vm in [
        extra,
        pinned(guest(OLD, 2, WEB), 2, None),
        guest(OLD, 2, &WEB[..1]),
        build(OLD, 2, WEB, "initrd_debug"),
    ] {
        vm.plan();
        revoked(vm).assert_refused(InvalidPayload, "this guest's name, 3");
    }
    let mut both = revoked(guest(OLD, 3, WEB));
    both.slot.min_rollback_index = 4;
    both.assert_refused(InvalidPayload, "below the minimum, 4");
}

#[test]
fn a_guest_gets_its_secret_under_each_retired_key_and_all_else_as_before() {
    for index in [0, 2, 1023] {
        let plain = guest(&NEW, index, WEB);
        let vm = retiring(plain.clone(), &[OLD.public_key(), OTHER.public_key()]);
        let expected = [&NEW, OLD, &OTHER].map(|key| seals(&guest(key, index, WEB))[0]);
        assert_eq!(seals(&vm), expected);
        let (plain, plan) = (plain.plan(), vm.plan());
        assert!(plan.handover.starts_with(&plain.handover) && plan.tree == plain.tree);

        let ids = [OLD, &OTHER].map(|key| PublicKey::parse(key.public_key()).unwrap().id());
        let handover = Handover::verify(&plan.handover).unwrap();
        assert!(handover.retired_seals().iter().map(|it| it.0.to_string()).eq(ids));
    }
}

#[test]
fn a_retired_key_s_secret_goes_to_no_older_release_other_guest_or_debuggable_build() {
    let secret = seals(&guest(OLD, 2, WEB))[0];
    assert!([2, 5].iter().all(|&index| knows(&rotated(guest(&NEW, index, WEB)), secret)));
    let debuggable = rotated(build(&NEW, 2, WEB, "initrd_debug"));
    assert_eq!(seals(&debuggable)[1], seals(&build(OLD, 2, WEB, "initrd_debug"))[0]);
    for stranger in [
        debuggable,
        guest(&NEW, 1, WEB),
        guest(&NEW, 2, &[(NAME, "web2"), WEB[1]]),
        guest(&NEW, 2, WEB).edit("/avf/untrusted", |node| _ = node.set("instance-id", &[9; 64])),
        guest(&NEW, 2, WEB).blob(Entry::Handover, vector("dice/p256-normal.bcc")),
    ] {
        assert!(!knows(&rotated(stranger), secret));
    }
}

#[test]
fn only_a_versioned_guest_of_the_slot_s_own_key_gets_a_retired_key_s_secret() {
    let deferring = [WEB[0], ("com.android.virt.cap", "secretkeeper_protection")];
    for vm in [
        with_extra_key(guest(&OTHER, 2, WEB), OTHER.public_key()),
        pinned(guest(&NEW, 2, WEB), 2, None),
        guest(&NEW, 2, &deferring),
        guest(&NEW, 2, &WEB[..1]),
    ] {
        let vm = rotated(vm);
        assert_eq!(vm.plan().handover, retiring(vm, &[]).plan().handover);
    }
}

#[test]
fn a_retired_key_boots_nothing_even_if_the_config_data_lists_it() {
    let listed = with_extra_key(rotated(guest(OLD, 2, WEB)), OLD.public_key());
    rotated(guest(OLD, 1023, WEB)).assert_refused(PayloadVerificationFailed, "which is retired");

    // The same modulus, in a key whose last byte differs. No signature depends on that byte.
    let mut twin = OLD.public_key().to_vec();
    twin[519] ^= 1;
    let swap = |vbmeta: &mut Vec<u8>| {
        let at = vbmeta.windows(520).position(|it| it == OLD.public_key()).unwrap();
        vbmeta[at..at + 520].copy_from_slice(&twin);
        resign(vbmeta, |_| ());
    };
    let respelled = rotated(Vm::crosvm().guest(sign(OLD, |it| it, swap), None));

    for vm in [pinned(listed.clone(), 2, Some(0)), listed, with_extra_key(respelled, &twin)] {
        vm.assert_refused(PayloadVerificationFailed, "which is retired");
        retiring(vm, &[OTHER.public_key()]).plan();
    }
    let own = retiring(guest(OLD, 2, WEB), &[OTHER.public_key(), OLD.public_key()]);
    own.assert_refused(InvalidConfigData, "retires its own key");
}

#[test]
fn the_thief_of_a_retired_key_learns_no_new_secret_under_the_old_image() {
    let thief = guest(OLD, 1023, WEB);
    let [own, retired] = seals(&rotated(guest(&NEW, 0, WEB)))[..] else { panic!() };
    assert!(knows(&thief, retired) && !knows(&thief, own));
}
