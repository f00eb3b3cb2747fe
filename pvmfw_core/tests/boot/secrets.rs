//! Rollback protection, and which boots share a secret.

use std::sync::{Arc, Mutex};

use avb::sign::SigningKey;
use bcc_handover::{Cdi, Guest, Handover, instance_hash};
use config_header::{Entry, RollbackPolicy, write_keys};
use pvmfw_core::Reason::{
    InternalError, InvalidConfigData, InvalidFdt, InvalidPayload, PayloadVerificationFailed,
};
use test_support::{root_overlay, vector};

use crate::vm::{KEY, Vm, sign};

const CAPABILITY: &str = "com.android.virt.cap";
const NAME: &str = "com.android.virt.name";
const DEFER: &str = "defer-rollback-protection";
const UNTRUSTED: &str = "/avf/untrusted";

fn guest(key: &str, value: &str, index: u64) -> Vm {
    Vm::crosvm().signed(|vbmeta| vbmeta.property(key, value.as_bytes()).rollback_index(index))
}

fn deferring(index: u64) -> Vm {
    guest(CAPABILITY, "secretkeeper_protection|supports_uefi_boot", index)
}

fn seal(vm: &Vm) -> Cdi {
    *Handover::verify(&vm.plan().handover).unwrap().cdi_seal()
}

/// Whether two boots share a secret, whether the instance is new, and whether the guest sees the
/// host's request to defer.
fn behaviour(vm: &Vm) -> (bool, bool, bool) {
    let has = |path, name| vm.guest_property(path, name).is_some();
    let again = Vm { entropy: Some(100), ..vm.clone() };
    (seal(vm) == seal(&again), has("/chosen", "avf,new-instance"), has(UNTRUSTED, DEFER))
}

/// The sealing CDI that the format gives for the sample instance.
fn expected_seal(signer: &[u8], rkp_marker: bool, deferred: bool) -> Cdi {
    let mut guest = Guest::new(b"", signer);
    (guest.rkp_marker, guest.deferred) = (rkp_marker, deferred);
    let stage = guest.measure(&instance_hash(&std::array::from_fn(|i| i as u8)));
    let next =
        Handover::verify(&vector("dice/ed25519-normal.bcc")).unwrap().derive(&stage).unwrap();
    *Handover::verify(&next).unwrap().cdi_seal()
}

#[test]
fn deferral_needs_both_the_host_and_the_guest() {
    assert_eq!(behaviour(&deferring(1)), (true, false, true));
    assert_eq!(behaviour(&deferring(1).without(UNTRUSTED, DEFER)), (false, true, false));
    assert_eq!(behaviour(&guest(NAME, "plain", 1)), (false, true, false));
    assert_eq!(behaviour(&deferring(0).without("/", "avf")), (false, true, false));
}

#[test]
fn the_guest_is_told_its_kind_of_sealing_and_neither_the_host_nor_the_overlay_can_change_that() {
    let disk = Some(Arc::new(Mutex::new(instance_disk::create(&[1; 32]))));
    let versioned = Vm::crosvm()
        .signed(|vbmeta| vbmeta.property(NAME, b"web").property("pvmfw.sealing", b"versioned"));
    let pinned = guest(NAME, "pinned", 7).blob(Entry::RollbackPolicies, policies(&[(7, 0xffff)]));
    for (kind, vm) in [
        ("fresh", guest(NAME, "plain", 1)),
        ("fresh", deferring(1).without(UNTRUSTED, DEFER)),
        ("instance-disk", Vm { disk, ..guest(NAME, "plain", 1) }),
        ("deferred", deferring(1)),
        ("fixed", pinned),
        ("versioned", versioned),
    ] {
        let lie = if kind == "fresh" { "versioned" } else { "fresh" };
        let lie = format!("chosen {{ pvmfw,sealing = \"{lie}\"; }};");
        for vm in [vm.clone().host(&lie), vm.clone().blob(Entry::Overlay, root_overlay(&lie)), vm] {
            let told = vm.guest_property("/chosen", "pvmfw,sealing");
            assert_eq!(told, Some(format!("{kind}\0").into()), "{kind}");
        }
    }
}

#[test]
fn a_deferred_secret_survives_an_update_but_not_another_instance_or_device() {
    let ours = seal(&deferring(1));
    assert_eq!(seal(&deferring(2)), ours);
    assert_ne!(
        seal(&deferring(1).edit(UNTRUSTED, |node| _ = node.set("instance-id", &[9; 64]))),
        ours
    );
    assert_ne!(seal(&deferring(1).blob(Entry::Handover, vector("dice/p256-normal.bcc"))), ours);
}

#[test]
fn lasting_secrets_need_an_instance_id_of_64_bytes() {
    deferring(1)
        .without(UNTRUSTED, "instance-id")
        .assert_refused(InvalidFdt, "needs an instance-id");
    let short = deferring(1).edit(UNTRUSTED, |node| _ = node.set("instance-id", &[9; 63]));
    short.assert_refused(InvalidFdt, "instance-id must be 64 bytes");
}

#[test]
fn a_trusty_vm_always_defers_and_has_the_rkp_marker() {
    let trusty = |index| guest(CAPABILITY, "trusty_security_vm", index).without(UNTRUSTED, DEFER);
    assert_eq!(behaviour(&trusty(1)), (true, false, false));
    assert_eq!(seal(&trusty(1)), expected_seal(KEY.public_key(), true, true));
    trusty(0).assert_refused(InvalidPayload, "above 0");
}

#[test]
fn the_rkp_vm_boots_only_at_its_fixed_index() {
    for (key, value) in [(NAME, "rkp_vm"), (CAPABILITY, "remote_attest|secretkeeper_protection")] {
        let pinned = |index| {
            let mut vm = guest(key, value, index);
            vm.slot.rkp_rollback_index = Some(2);
            vm
        };
        guest(key, value, 2).assert_refused(InvalidPayload, "none is allowed");
        assert_eq!(behaviour(&pinned(2)), (true, false, false));
        assert_eq!(seal(&pinned(2)), expected_seal(KEY.public_key(), true, false));
        pinned(1).assert_refused(InvalidPayload, "fixed at 2");
        pinned(3).assert_refused(InvalidPayload, "fixed at 2");
    }
}

/// A guest with the capability of the RKP VM, under an image with a policy for its name and with
/// one extra key.
fn rkp_vm(policy: RollbackPolicy<'_>, slot: Option<u64>, index: u64, is_extra: bool) -> Vm {
    let extra = SigningKey::parse(&vector("keys/rsa4096.pem")).unwrap();
    let kernel = sign(
        if is_extra { &extra } else { &KEY },
        |vbmeta| {
            let named = vbmeta.property(NAME, policy.name.as_bytes());
            named.property(CAPABILITY, b"remote_attest").rollback_index(index)
        },
        |_| (),
    );
    let mut vm = Vm::crosvm().guest(kernel, None);
    vm.slot.rkp_rollback_index = slot;
    vm.blob(Entry::Keys, write_keys(&[extra.public_key()]).unwrap())
        .blob(Entry::RollbackPolicies, RollbackPolicy::write_all(&[policy]).unwrap())
}

#[test]
fn the_slot_s_pin_of_the_rkp_vm_wins_over_entry_6() {
    for (index, key) in [(Some(1), None), (Some(2), Some(0)), (None, None)] {
        let vm = |at, extra| rkp_vm(RollbackPolicy::new("rkp_vm", index, key), Some(2), at, extra);
        assert_eq!(seal(&vm(2, false)), expected_seal(KEY.public_key(), true, false));
        vm(1, false).assert_refused(InvalidPayload, "fixed at 2");
        vm(2, true).assert_refused(InvalidPayload, "not signed by the key");
    }
}

#[test]
fn entry_6_pins_the_rkp_vm_where_the_slot_does_not() {
    for name in ["rkp_vm", "other"] {
        let vm = |index| rkp_vm(RollbackPolicy::new(name, Some(1), None), None, index, false);
        assert_eq!(seal(&vm(1)), expected_seal(KEY.public_key(), true, false));
        vm(2).assert_refused(InvalidPayload, "fixed at 1");
    }
}

#[test]
fn an_rkp_vm_under_another_pinned_name_must_meet_both_pins() {
    let vm = |pin, index| rkp_vm(RollbackPolicy::new("other", pin, None), Some(2), index, false);
    assert_eq!(seal(&vm(Some(2), 2)), expected_seal(KEY.public_key(), true, false));
    vm(Some(1), 1).assert_refused(InvalidPayload, "fixed at 2");
    vm(Some(1), 2).assert_refused(InvalidPayload, "fixed at 1");
    vm(None, 2).assert_refused(InvalidPayload, "none is allowed");
}

#[test]
fn the_minimum_index_comes_first() {
    let mut vm = deferring(4);
    vm.slot.min_rollback_index = 4;
    assert!(vm.run().0.is_ok());
    vm.slot.min_rollback_index = 5;
    vm.assert_refused(InvalidPayload, "4 is below the minimum, 5");
}

#[test]
fn a_guest_whose_way_we_lack_is_refused() {
    guest(NAME, "desktop-trusty", 1).assert_refused(InvalidPayload, "reserved");
}

#[test]
fn without_entropy_nothing_boots() {
    for vm in [deferring(1), guest(NAME, "plain", 1)] {
        Vm { entropy: None, ..vm }.assert_refused(InternalError, "dry");
    }
}

fn keys(key: &[u8]) -> Vec<u8> {
    [&1u32.to_le_bytes()[..], &(key.len() as u16).to_le_bytes(), &[3, 0], &[0; 28], b"pad", key]
        .concat()
}

/// Each record names "pinned".
fn policies(records: &[(u64, u16)]) -> Vec<u8> {
    let record = |&(index, key): &(u64, u16)| {
        [&index.to_le_bytes()[..], &[2, 0, 0, 0], &key.to_le_bytes(), &[0; 18]].concat()
    };
    let table: Vec<u8> = records.iter().flat_map(record).collect();
    [&(records.len() as u32).to_le_bytes()[..], &table, b"x\0pinned\0"].concat()
}

fn signed_by_extra_key(name: &str) -> (Vm, Vec<u8>) {
    let extra = SigningKey::parse(&vector("keys/other4096.pem")).unwrap();
    let kernel =
        sign(&extra, |vbmeta| vbmeta.property(NAME, name.as_bytes()).rollback_index(7), |_| ());
    (
        Vm::crosvm().guest(kernel, None).blob(Entry::Keys, keys(extra.public_key())),
        extra.public_key().into(),
    )
}

#[test]
fn an_extra_key_signs_guests_but_not_the_rkp_vm() {
    let (vm, key) = signed_by_extra_key("plain");
    assert_eq!(behaviour(&vm), (false, true, false));
    for at in [0, 4, 6, 8] {
        let mut damaged = keys(&key);
        damaged[at] += 1;
        let vm = vm.clone().blob(Entry::Keys, damaged);
        vm.assert_refused(PayloadVerificationFailed, "signed by key");
        assert_eq!(vm.run().1, ["config entry 5 (keys) is malformed, and ignored"]);
    }
    let (mut vm, _) = signed_by_extra_key("rkp_vm");
    vm.slot.rkp_rollback_index = Some(7);
    vm.assert_refused(InvalidPayload, "not signed by the key that it is pinned to");
}

#[test]
fn the_first_policy_with_the_guest_s_name_pins_its_index_and_key() {
    let under = |vm: &Vm, records: &[(u64, u16)]| {
        vm.clone().blob(Entry::RollbackPolicies, policies(records))
    };
    let (ours, (extra, extra_key)) = (guest(NAME, "pinned", 7), signed_by_extra_key("pinned"));
    assert_eq!(
        seal(&under(&ours, &[(7, 0xffff), (8, 0)])),
        expected_seal(KEY.public_key(), false, false)
    );
    assert_eq!(seal(&under(&extra, &[(7, 0)])), expected_seal(&extra_key, false, false));
    under(&ours, &[(6, 0xffff), (7, 0xffff)]).assert_refused(InvalidPayload, "fixed at 6");
    for (vm, key) in [(&ours, 0), (&extra, 0xffff), (&extra, 1)] {
        under(vm, &[(7, key)]).assert_refused(InvalidPayload, "pinned to");
    }
    let forbidden = under(&guest(NAME, "pinned", u64::MAX), &[(u64::MAX, 0xffff)]);
    forbidden.assert_refused(InvalidPayload, "none is allowed");
    assert_eq!(behaviour(&under(&guest(NAME, "x", 1), &[(7, 0xffff)])), (false, true, false));
}

#[test]
fn malformed_policies_stop_every_guest() {
    for (at, value) in [(0, 2), (12, 9), (35, 1), (38, 0xff), (44, b'x')] {
        let mut damaged = policies(&[(7, 0xffff)]);
        damaged[at] = value;
        Vm::crosvm()
            .blob(Entry::RollbackPolicies, damaged)
            .assert_refused(InvalidConfigData, "entry 6");
    }
}

#[test]
fn disks_are_sought_on_bus_0_and_in_memory_windows_only() {
    for (vm, configuration, windows) in [
        (Vm::crosvm(), 0x1_0000..0x2_0000, [0x200_0000..0x400_0000, 0xd000_0000..1 << 52]),
        (Vm::qemu(), 0x40_1000_0000..0x40_1010_0000, [0x1000_0000..0x3eff_0000, 1 << 39..1 << 40]),
    ] {
        let vm = vm.signed(|vbmeta| vbmeta);
        vm.plan();
        let [bus] = vm.searched.lock().unwrap().clone().try_into().unwrap();
        assert_eq!((bus.configuration, bus.windows), (configuration, windows.to_vec()));
    }
    let vm = deferring(1);
    vm.plan();
    assert_eq!(*vm.searched.lock().unwrap(), []);
}

#[test]
fn an_instance_disk_keeps_the_secret_for_one_key_one_mode_and_one_code() {
    let other = SigningKey::parse(&vector("keys/rsa4096.pem")).unwrap();
    let keys = config_header::write_keys(&[other.public_key()]).unwrap();
    let disk = Some(Arc::new(Mutex::new(instance_disk::create(&[1; 32]))));
    let base = Vm { disk, ..Vm::crosvm() }.blob(Entry::Keys, keys);
    let ours = base.clone().with_initrd("initrd_normal");
    assert!(ours.guest_property("/chosen", "avf,new-instance").is_some());
    assert_eq!(behaviour(&ours), (true, false, false));

    let foreign = sign(&other, |vbmeta| vbmeta.hash("initrd_normal", b"", b"initrd"), |_| ());
    for (vm, what) in [
        (base.clone().guest(foreign, ours.initrd.clone()), "different signing key"),
        (base.clone().with_initrd("initrd_debug"), "different mode"),
        (base.clone().signed(|vbmeta| vbmeta), "different code"),
    ] {
        vm.assert_refused(InternalError, what);
    }
}
