//! A host that answers the TRNG, and so chooses every byte of entropy.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use bcc_handover::{Cdi, Guest, Handover, instance_hash, older_seal, stored_salt, versioned_salt};
use config_header::Entry;
use sha2::{Digest, Sha256};
use test_support::{openssl_kdf, vector};

use crate::vm::{KEY, Vm};

const NAME: &str = "com.android.virt.name";
const CHOSEN: [u8; 64] = [7; 64];

fn seal(vm: &Vm) -> Cdi {
    *Handover::verify(&vm.plan().handover).unwrap().cdi_seal()
}

fn plain(entropy: &[u8]) -> Vm {
    Vm { chosen_entropy: entropy.into(), ..Vm::crosvm().signed(|vbmeta| vbmeta) }
}

/// Boots with an empty instance disk. Returns the secret, and the nonce of the record on the disk.
fn first_boot(vm: Vm) -> (Cdi, Vec<u8>) {
    let empty = instance_disk::create(&[1; 32]);
    let disk = Arc::new(Mutex::new(empty.clone()));
    let seal = seal(&Vm { disk: Some(disk.clone()), ..vm });
    let disk = disk.lock().unwrap();
    let blocks = disk.chunks(512).zip(empty.chunks(512));
    let (payload, _) = blocks.filter(|(new, old)| new != old).nth(1).unwrap();
    (seal, payload[193 + 16..][..12].into())
}

#[test]
fn chosen_entropy_yields_no_other_guest_s_secret() {
    let instance = instance_hash(&std::array::from_fn(|index| index as u8));
    let versioned = Vm::crosvm().signed(|vbmeta| {
        vbmeta.property(NAME, b"web").property("pvmfw.sealing", b"versioned").rollback_index(2)
    });
    let thief = seal(&plain(&versioned_salt(&instance, "web")));
    assert_ne!(*older_seal(&thief, 1021), seal(&versioned));

    let pin = config_header::RollbackPolicy::new("web", Some(0), None);
    let pins = config_header::RollbackPolicy::write_all(&[pin]).unwrap();
    let pinned = Vm::crosvm().signed(|vbmeta| vbmeta.property(NAME, b"web"));
    assert_ne!(seal(&plain(&instance)), seal(&pinned.blob(Entry::RollbackPolicies, pins)));

    let (stored, _) = first_boot(plain(&CHOSEN));
    assert_ne!(seal(&plain(&stored_salt(&CHOSEN))), stored);
}

#[test]
fn the_same_entropy_gives_each_guest_and_each_device_other_values() {
    let with = |vm: Vm| Vm { chosen_entropy: [CHOSEN; 3].concat(), ..vm };
    let vms = [
        plain(&[]),
        Vm::crosvm().signed(|vbmeta| vbmeta.command_line("other code")),
        Vm::crosvm().signed(|vbmeta| vbmeta.property(NAME, b"another name")),
        Vm::crosvm().with_initrd("initrd_normal"),
        Vm::crosvm().with_initrd("initrd_debug"),
        plain(&[]).blob(Entry::Handover, vector("dice/p256-normal.bcc")),
    ];
    let mut seen = BTreeSet::from([CHOSEN[..8].to_vec()]);
    for vm in vms.map(with) {
        let (stored, nonce) = first_boot(vm.clone());
        let [kaslr, rng] = ["kaslr-seed", "rng-seed"].map(|it| vm.guest_property("/chosen", it));
        for value in [&seal(&vm)[..], &stored, &nonce, &kaslr.unwrap(), &rng.unwrap()] {
            assert!(seen.insert(value[..8].into()), "{value:x?}");
        }
    }
}

#[test]
fn the_host_cannot_keep_a_record_s_nonce_and_change_its_salt() {
    let (seal, nonce) = first_boot(plain(&[7; 128]));
    for at in [0, 31, 63, 64, 75] {
        let mut entropy = [7; 128];
        entropy[at] = 8;
        let (other_seal, other_nonce) = first_boot(plain(&entropy));
        assert_eq!((other_seal == seal, other_nonce == nonce), (at >= 64, at >= 64), "{at}");
    }
}

#[test]
fn each_random_value_is_the_one_that_openssl_derives_from_the_format() {
    let digest = Sha256::digest(vector("guest/kernel-unsigned.bin"));
    let mut guest = Guest::new(&digest, KEY.public_key());
    guest.instance_hash = Some(instance_hash(&std::array::from_fn(|index| index as u8)));
    let (stage, loader) = (guest.measure(&[0; 64]), vector("dice/ed25519-normal.bcc"));
    let inputs =
        [&b"Entropy:"[..], &CHOSEN, &stage.code, &stage.config_hash(), &stage.authority, &[1]];
    let value = |tag| openssl_kdf(64, &loader[39..71], &inputs.concat(), tag).try_into().unwrap();
    let seal_with = |salt: [u8; 64]| {
        let next = Handover::verify(&loader).unwrap().derive(&guest.measure(&salt)).unwrap();
        *Handover::verify(&next).unwrap().cdi_seal()
    };

    let vm = plain(&CHOSEN);
    assert_eq!(seal(&vm), seal_with(value("FreshSalt")));
    let seeds = ["kaslr-seed", "rng-seed"].map(|it| vm.guest_property("/chosen", it).unwrap());
    assert_eq!(seeds.concat(), value("Seeds")[..40]);
    let stored = seal_with(stored_salt(&value("RecordSalt")));
    assert_eq!(first_boot(vm), (stored, value("RecordNonce")[..12].into()));
}
