//! Versioned sealing.

use bcc_handover::{Cdi, Handover, older_seal};
use config_header::Entry;
use pvmfw_core::Reason::{InvalidFdt, InvalidPayload};
use sha2::{Digest, Sha512};
use test_support::{openssl_kdf, vector};

use crate::vm::{KEY, Vm};

const NAME: &str = "com.android.virt.name";
const SEALING: &str = "pvmfw.sealing";
const DEFER: &str = "defer-rollback-protection";
const UNTRUSTED: &str = "/avf/untrusted";

fn guest(index: u64, properties: &[(&str, &str)]) -> Vm {
    Vm::crosvm().signed(|vbmeta| {
        let vbmeta = vbmeta.rollback_index(index);
        properties.iter().fold(vbmeta, |all, (key, value)| all.property(key, value.as_bytes()))
    })
}

fn release(index: u64) -> Vm {
    guest(index, &[(NAME, "web"), (SEALING, "versioned")])
}

fn seal(vm: &Vm) -> Cdi {
    *Handover::verify(&vm.plan().handover).unwrap().cdi_seal()
}

#[test]
fn each_version_s_secret_is_the_one_that_openssl_derives_from_the_format() {
    let hash = |parts: &[&[u8]]| Sha512::digest(parts.concat());
    let instance = hash(&[b"InstanceId:", &Vec::from_iter(0..64)]);
    let hidden = hash(&[&[0], &hash(&[b"Versioned:", &instance, b"web"]), &[0]]);
    let inputs = [&hash(&[KEY.public_key()])[..], &[1], &hidden].concat();
    let mut expected =
        openssl_kdf(32, &vector("dice/ed25519-normal.bcc")[39..71], &inputs, "CDI_Seal");
    for index in (0..=1023).rev() {
        if [0, 1, 2, 512, 1022, 1023].contains(&index) {
            assert_eq!(seal(&release(index))[..], expected, "{index}");
        }
        expected = hash(&[b"Older:", &expected])[..32].into();
    }
}

#[test]
fn a_versioned_secret_is_known_to_later_releases_of_the_same_guest_alone() {
    let ours = seal(&release(2));
    assert_eq!(*older_seal(&seal(&release(5)), 3), ours);
    assert_eq!(seal(&Vm { entropy: Some(100), ..release(2).without(UNTRUSTED, DEFER) }), ours);
    let deferring = [(NAME, "web"), ("com.android.virt.cap", "secretkeeper_protection")];
    for stranger in [
        release(1),
        guest(2, &[(NAME, "web2"), (SEALING, "versioned")]),
        guest(2, &deferring),
        release(2).edit(UNTRUSTED, |node| _ = node.set("instance-id", &[9; 64])),
        release(2).blob(Entry::Handover, vector("dice/p256-normal.bcc")),
    ] {
        let mut older = std::iter::successors(Some(seal(&stranger)), |it| Some(*older_seal(it, 1)));
        assert!(!older.by_ref().take(1024).any(|secret| secret == ours));
    }
}

#[test]
fn the_host_can_neither_turn_versioned_sealing_off_nor_claim_it() {
    let cap = ("com.android.virt.cap", "secretkeeper_protection");
    let vm = guest(2, &[(NAME, "web"), (SEALING, "versioned"), cap]);
    assert_eq!(seal(&vm), seal(&release(2)));
    assert_eq!(vm.guest_property("/chosen", "pvmfw,sealing").unwrap(), b"versioned\0");
    assert_eq!(vm.guest_property("/chosen", "avf,new-instance"), None);
    assert_eq!(vm.guest_property(UNTRUSTED, DEFER), None);
    assert_eq!(*vm.searched.lock().unwrap(), []);
    vm.without(UNTRUSTED, "instance-id").assert_refused(InvalidFdt, "needs an instance-id");

    let plain = guest(2, &[cap]).host("chosen { pvmfw,sealing = \"versioned\"; };");
    assert_eq!(plain.guest_property("/chosen", "pvmfw,sealing").unwrap(), b"deferred\0");
}

#[test]
fn it_needs_a_name_and_an_index_within_the_limit_and_the_minimum() {
    for vm in
        [release(1024), release(65_537), release(u64::MAX), guest(1, &[(SEALING, "versioned")])]
    {
        vm.assert_refused(InvalidPayload, "needs a name, and a rollback index of at most 1023");
    }
    let mut vm = release(2);
    vm.slot.min_rollback_index = 3;
    vm.assert_refused(InvalidPayload, "below the minimum");
}
