//! Chains with ML-DSA keys, which open-dice made with OpenSSL's ML-DSA.

use bcc_handover::{Algorithm, Chain, Error, Handover, Mode, Problem, PublicKey, Stage};
use test_support::vector;

const LEVELS: [(&str, Algorithm); 2] =
    [("mldsa65", Algorithm::MlDsa65), ("mldsa87", Algorithm::MlDsa87)];

#[test]
fn the_reference_chains_are_reproduced() {
    for (name, algorithm) in LEVELS {
        let first = Handover::create(&[7; 32], algorithm, &Stage::new("rom", 1, Mode::Normal));
        let first = first.unwrap();
        assert!(*first == vector(&format!("dice/{name}-normal.bcc")));
        let handover = Handover::verify(&first).unwrap();
        assert_eq!(handover.root_key().algorithm(), algorithm);
        let next = handover.derive(&Stage::new("loader", 2, Mode::Normal)).unwrap();
        assert!(*next == vector(&format!("dice/{name}-normal.next.bcc")));

        let answer = handover.answer(b"challenge");
        assert!(handover.chain().check_answer(b"challenge", &answer).is_ok());
        assert!(handover.chain().check_answer(b"another", &answer).is_err());
    }
}

#[test]
fn ml_dsa_may_stand_between_other_keys() {
    let bytes = vector("dice/mldsa-inside.bcc");
    let handover = Handover::verify(&bytes).unwrap();
    let keys = handover.certificates().iter().map(|it| it.key.algorithm().to_string());
    assert_eq!(keys.collect::<Vec<_>>(), ["ML-DSA-65", "Ed25519"]);
}

#[test]
fn a_changed_key_payload_or_signature_is_refused() {
    for (name, _) in LEVELS {
        let bytes = vector(&format!("dice/{name}-normal.next.bcc"));
        let good = Handover::verify(&bytes).unwrap().chain().to_bytes();
        // The root key's bytes start behind its labels.
        for at in (20..good.len()).step_by(211).chain([good.len() - 1]) {
            let mut chain = good.clone();
            chain[at] ^= 1;
            assert!(Chain::verify(&chain).is_err(), "{name} at {at}");
        }
    }
}

#[test]
fn a_key_needs_a_known_algorithm_and_that_algorithm_s_size() {
    let key = |algorithm: u8, size: u16| {
        let head = [0xa3, 1, 7, 3, 0x38, algorithm - 1, 0x20, 0x59];
        let bytes = [&head[..], &size.to_be_bytes(), &vec![1; size.into()]].concat();
        PublicKey::parse(&bytes).map(|key| key.algorithm())
    };
    assert_eq!((key(49, 1952), key(50, 2592)), (Ok(Algorithm::MlDsa65), Ok(Algorithm::MlDsa87)));
    for (algorithm, size) in [(49, 1951), (49, 2592), (50, 1952)] {
        assert_eq!(key(algorithm, size), Err(Error::RootKey(Problem::Malformed("key's bytes"))));
    }
    assert_eq!(key(48, 1312), Err(Error::RootKey(Problem::UnsupportedKey)));
}

#[test]
fn signatures_have_the_sizes_of_fips_204() {
    use ml_dsa_levels::Level;
    assert_eq!([Level::MlDsa65, Level::MlDsa87].map(Level::signature_size), [3309, 4627]);
}
