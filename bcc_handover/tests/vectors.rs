//! Derivations by the open-dice reference code.

use bcc_handover::{Algorithm, Guest, Handover, Mode, Stage, instance_hash};
use sha2::{Digest, Sha512};
use test_support::vector;

#[test]
fn every_reference_step_is_reproduced() {
    let steps: Vec<serde_json::Value> = serde_json::from_slice(&vector("dice/steps.json")).unwrap();
    assert_eq!(steps.len(), 8);
    for step in steps {
        let text = |key: &str| step[key].as_str().unwrap();
        let flag = |key: &str| step[key].as_bool().unwrap();
        let bytes = |key: &str| hex::decode(text(key)).unwrap();
        let parent = vector(&format!("dice/{}", text("parent")));
        let parent = Handover::verify(&parent).unwrap();
        assert_eq!(parent.is_debug(), flag("parent_is_debug"));

        let (kernel, initrd) = (bytes("kernel_digest"), bytes("initrd_digest"));
        let signer = vector(&format!("keys/{}", text("trusted_key")));
        let salt = instance_hash(&bytes("instance_id").try_into().unwrap());
        let mut guest = Guest::new(&kernel, &signer);
        guest.initrd_digest = Some(&initrd);
        guest.debuggable = flag("debuggable");
        guest.name = Some(text("name"));
        guest.rollback_index = step["rollback_index"].as_u64().unwrap();
        guest.instance_hash = Some(salt);
        guest.rkp_marker = flag("rkp_marker");
        guest.deferred = flag("deferred");
        let ours = parent.derive(&guest.measure(&salt)).unwrap();

        let expected = vector(&format!("dice/{}", text("next_handover")));
        let signature = match parent.certificates().last().unwrap().key.to_bytes().len() {
            _ if flag("signature_is_deterministic") => 0,
            both_coordinates => both_coordinates,
        };
        assert_eq!(ours.len(), expected.len());
        let fixed = ..expected.len() - signature;
        assert_eq!(ours[fixed], expected[fixed], "{}", text("next_handover"));
        let (ours, expected) = (Handover::verify(&ours), Handover::verify(&expected));
        assert_eq!(ours.unwrap().certificates(), expected.unwrap().certificates());
    }
}

#[test]
fn a_mixed_chain_is_described() {
    let bytes = vector("dice/mixed-normal.next.bcc");
    let handover = Handover::verify(&bytes).unwrap();
    assert_eq!(handover.root_key().algorithm(), Algorithm::P384);
    assert_eq!(handover.root_key().id(), handover.certificates()[0].issuer);
    let stages: Vec<_> = (handover.certificates().iter())
        .map(|c| (c.name.as_deref().unwrap(), c.security_version.unwrap(), c.key.algorithm()))
        .collect();
    let (p256, ed25519) = (Algorithm::P256, Algorithm::Ed25519);
    assert_eq!(stages, [("rom", 1, p256), ("loader", 2, ed25519), ("vm_entry", 3, ed25519)]);
    assert!(handover.certificates().iter().all(|c| c.subject == c.key.id()));
}

#[test]
fn a_signed_command_line_is_code() {
    let mut guest = Guest::new(b"kernel", b"key");
    guest.command_line = Some("init=/a");
    let joined = [&b"kernel"[..], &[0; 32], &Sha512::digest("init=/a")].concat();
    assert_eq!(guest.measure(&[0; 64]).code[..], Sha512::digest(joined)[..]);
}

#[test]
fn a_new_chain_has_the_reference_spelling_of_keys() {
    for (algorithm, name) in
        [(Algorithm::Ed25519, "ed25519"), (Algorithm::P256, "p256"), (Algorithm::P384, "p384")]
    {
        let ours =
            Handover::create(&[1; 32], algorithm, &Stage::new("rom", 1, Mode::Debug)).unwrap();
        let handover = Handover::verify(&ours).unwrap();
        assert!(handover.is_debug());
        assert_eq!(handover.certificates()[0].key.algorithm(), algorithm);
        // The root key up to its first coordinate.
        assert_eq!(ours[73..85], vector(&format!("dice/{name}-normal.bcc"))[73..85]);
    }
}

#[test]
fn every_cut_and_every_changed_byte_is_refused_but_in_the_unsigned_places() {
    let good = vector("dice/ed25519-normal.bcc");
    for length in 0..good.len() {
        assert!(Handover::verify(&good[..length]).is_err(), "cut at {length}");
    }
    let cdi_seal = 39..71;
    let root_algorithm_and_operations = 76..81;
    let mut rng = fastrand::Rng::with_seed(3);
    for at in 0..good.len() {
        let mut bytes = good.clone();
        bytes[at] ^= 1 << rng.u8(..8);
        if Handover::verify(&bytes).is_ok() {
            assert!(cdi_seal.contains(&at) || root_algorithm_and_operations.contains(&at), "{at}");
        }
    }
}

#[test]
fn debug_output_holds_no_secret() {
    let bytes = vector("dice/ed25519-normal.bcc");
    let handover = Handover::verify(&bytes).unwrap();
    let shown = format!("{handover:?}");
    for secret in [handover.cdi_attest(), handover.cdi_seal()] {
        assert!(!shown.contains(&format!("{secret:?}")) && !shown.contains(&hex::encode(secret)));
    }
}

#[test]
fn a_changed_ecdsa_certificate_or_answer_is_refused() {
    for name in ["p256", "p384"] {
        let bytes = vector(&format!("dice/{name}-normal.bcc"));
        let handover = Handover::verify(&bytes).unwrap();
        let (chain, answer) = (handover.chain(), handover.answer(b"challenge"));
        assert_eq!(chain.check_answer(b"challenge", &answer), Ok(()));
        assert!(chain.check_answer(b"another", &answer).is_err());

        let (r, s) = answer.split_at(answer.len() / 2);
        let (zero, high) = (vec![0; r.len()], vec![0xff; r.len()]);
        for halves in [[s, r], [r, &s[1..]], [&zero, &zero], [r, &zero], [&zero, s], [r, &high]] {
            assert!(chain.check_answer(b"challenge", &halves.concat()).is_err(), "{name}");
        }
        // In s, in r and in the payload of the last certificate.
        for from_end in [1, answer.len(), answer.len() + 5] {
            let mut forged = chain.to_bytes();
            *forged.iter_mut().nth_back(from_end - 1).unwrap() ^= 1;
            assert!(bcc_handover::Chain::verify(&forged).is_err(), "{name}: {from_end}");
        }
    }
}
