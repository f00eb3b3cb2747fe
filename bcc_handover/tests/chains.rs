//! Chains that are well signed, but spelled oddly or linked wrongly.

use bcc_handover::{Algorithm, Error, Handover, MAX_CERTIFICATES, Mode, Problem, Stage};
use bcc_handover::{MAX_ITEM_SIZE, MAX_SIZE};
use ciborium::{Value, cbor};
use ed25519_dalek::{Signer, SigningKey};

type Fields = Vec<(Value, Value)>;

const MODE: i64 = -4670551;
const KEY: i64 = -4670552;
const PROFILE: i64 = -4670554;

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

fn cose_key(x: &[u8]) -> Value {
    // With the operations as a bare integer, and no algorithm.
    cbor!({-2 => Value::from(x), -1 => 6, 4 => 2, 1 => 1}).unwrap()
}

fn sign(signer: &SigningKey, algorithm: i64, payload: Fields) -> Value {
    let protected = Value::from(encode(&cbor!({1 => algorithm}).unwrap()));
    let payload = Value::from(encode(&Value::Map(payload)));
    let signed = cbor!(["Signature1", protected, Value::Bytes(vec![]), payload]).unwrap();
    let signature = Value::from(&signer.sign(&encode(&signed)).to_bytes()[..]);
    cbor!([protected, {}, payload, signature]).unwrap()
}

/// A handover with two minimal certificates, the second of which `edit` may change.
fn handover(algorithm: i64, edit: impl FnOnce(&mut Fields)) -> Fields {
    let donor = Handover::create(&[9; 32], Algorithm::Ed25519, &stage()).unwrap();
    let donor = Handover::verify(&donor).unwrap();
    let [root, middle] = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]));
    let payload = |issuer: &str, subject: &str, key: &[u8]| {
        let key = Value::from(encode(&cose_key(key)));
        cbor!({KEY => key, 2 => subject, 1 => issuer}).unwrap().into_map().unwrap()
    };
    let first = sign(&root, -8, payload("root", "middle", middle.verifying_key().as_bytes()));
    let mut last = payload("middle", "last", &donor.certificates()[0].key.to_bytes());
    edit(&mut last);
    let chain = [cose_key(root.verifying_key().as_bytes()), first, sign(&middle, algorithm, last)];
    vec![
        (3.into(), chain.to_vec().into()),
        (2.into(), donor.cdi_seal()[..].into()),
        (1.into(), donor.cdi_attest()[..].into()),
    ]
}

fn with(key: i64, value: impl Into<Value>) -> Vec<u8> {
    encode(&Value::Map(handover(-8, |fields| {
        fields.retain(|(other, _)| *other != key.into());
        fields.push((key.into(), value.into()));
    })))
}

fn outer(edit: impl FnOnce(&mut Fields)) -> Vec<u8> {
    let mut fields = handover(-8, |_| ());
    edit(&mut fields);
    encode(&Value::Map(fields))
}

fn stage() -> Stage {
    Stage::new("next", 1, Mode::Normal)
}

fn refusal(bytes: &[u8]) -> Error {
    Handover::verify(bytes).unwrap_err()
}

#[test]
fn odd_spelling_is_accepted_and_the_subject_is_copied_as_the_next_issuer() {
    let mut bytes = outer(|fields| fields.push(("vendor".into(), cbor!([1, {}]).unwrap())));
    let size = bytes.len();
    bytes.extend([0xff; 100_000]);
    let parent = Handover::verify(&bytes).unwrap();
    assert_eq!(parent.size(), size);
    let next = parent.derive(&stage()).unwrap();
    assert_eq!(Handover::verify(&next).unwrap().chain().certificates()[2].issuer, "last");
}

#[test]
fn containers_of_indefinite_length_are_read() {
    let mut bytes = outer(|fields| fields.rotate_left(1));
    assert_eq!([bytes[0], bytes[72]], [0xa3, 0x83]);
    (bytes[0], bytes[72]) = (0xbf, 0x9f);
    assert!(matches!(refusal(&bytes), Error::Certificate(3, Problem::Truncated)));
    bytes.extend([0xff, 0xff]);
    let next = Handover::verify(&bytes).unwrap().derive(&stage()).unwrap();
    assert_eq!(Handover::verify(&next).unwrap().certificates().len(), 3);
}

#[test]
fn a_mode_is_a_byte_or_an_integer() {
    let mode =
        |value: Value| Handover::verify(&with(MODE, value)).map(|h| h.certificates()[1].mode);
    assert_eq!(mode(2.into()), Ok(Mode::Debug));
    assert_eq!(mode(Value::Bytes(vec![2])), Ok(Mode::Debug));
    assert_eq!(mode(Value::Bytes(vec![1])), Ok(Mode::Normal));
    assert_eq!(mode(258.into()), Ok(Mode::NotConfigured));
    let malformed = Error::Certificate(2, Problem::Malformed("mode"));
    assert_eq!(mode(Value::Bytes(vec![2, 0])), Err(malformed));
}

#[test]
fn a_broken_link_is_refused() {
    assert_eq!(refusal(&with(1, "root")), Error::Certificate(2, Problem::Issuer));
    let other_algorithm = encode(&Value::Map(handover(-7, |_| ())));
    assert_eq!(refusal(&other_algorithm), Error::Certificate(2, Problem::WrongAlgorithm));
    let swapped = outer(|fields| fields[0].1.as_array_mut().unwrap().swap(1, 2));
    assert_eq!(refusal(&swapped), Error::Certificate(1, Problem::Signature));
    let shortened = outer(|fields| fields[0].1.as_array_mut().unwrap().truncate(2));
    assert_eq!(refusal(&shortened), Error::ForeignCdi);
}

#[test]
fn a_field_that_is_given_twice_is_refused() {
    let twice = handover(-8, |fields| fields.extend([1, 2].map(|m| (MODE.into(), m.into()))));
    let error = Error::Certificate(2, Problem::Duplicate("mode"));
    assert_eq!(refusal(&encode(&Value::Map(twice))), error);
    let error = Error::Handover(Problem::Duplicate("CDI_seal"));
    assert_eq!(refusal(&outer(|fields| fields.push(fields[1].clone()))), error);
}

#[test]
fn each_part_is_mandatory() {
    for (index, name) in ["chain", "CDI_seal", "CDI_attest"].into_iter().enumerate() {
        let without = outer(|fields| drop(fields.remove(index)));
        assert_eq!(refusal(&without), Error::Handover(Problem::Missing(name)));
    }
    for members in [0, 1] {
        let short = outer(|fields| fields[0].1.as_array_mut().unwrap().truncate(members));
        assert_eq!(refusal(&short), Error::EmptyChain);
    }
    let short_cdi = outer(|fields| fields[1].1 = Value::Bytes(vec![0; 31]));
    assert_eq!(refusal(&short_cdi), Error::Handover(Problem::Malformed("CDI_seal")));
}

#[test]
fn unusable_keys_are_named() {
    let key = |key: Value| refusal(&with(KEY, encode(&key)));
    let zeroes = Value::Bytes(vec![0; 32]);
    let ml_dsa_44 = cbor!({1 => 7, 3 => -48, -1 => zeroes}).unwrap();
    assert_eq!(key(ml_dsa_44), Error::Certificate(2, Problem::UnsupportedKey));
    let off_curve = cbor!({1 => 2, -1 => 1, -2 => zeroes, -3 => zeroes}).unwrap();
    assert_eq!(key(off_curve), Error::Certificate(2, Problem::Malformed("key's point")));
    let uneven = cbor!({1 => 2, -1 => 1, -2 => zeroes, -3 => Value::Bytes(vec![0; 33])}).unwrap();
    assert_eq!(key(uneven), Error::Certificate(2, Problem::Malformed("key's y")));
    let confused = cbor!({1 => 1, 3 => -7, -1 => 6, -2 => zeroes}).unwrap();
    assert_eq!(key(confused), Error::Certificate(2, Problem::WrongAlgorithm));
}

#[test]
fn the_profile_never_falls_and_changes_no_secret() {
    let after = |parent: &[u8]| Handover::verify(parent).unwrap().derive(&stage()).unwrap();
    let unnamed = after(&outer(|_| ()));
    let unnamed = Handover::verify(&unnamed).unwrap();
    for (theirs, ours) in [
        ("android.14", "android.16"),
        ("android.15", "android.16"),
        ("android.16", "android.16"),
        ("android.18", "android.18"),
        ("android.100", "android.100"),
        ("android.", "android.16"),
        ("android.18x", "android.16"),
        ("android.99999999999", "android.16"),
        ("other.20", "android.16"),
    ] {
        let next = after(&with(PROFILE, theirs));
        let last = after(&next);
        let (next, last) = (Handover::verify(&next).unwrap(), Handover::verify(&last).unwrap());
        let names: Vec<_> = last.certificates().iter().map(|it| it.profile.as_deref()).collect();
        assert_eq!(names, [None, Some(theirs), Some(ours), Some(ours)]);
        assert_eq!(next.cdi_attest(), unnamed.cdi_attest());
        assert_eq!(next.cdi_seal(), unnamed.cdi_seal());
    }
}

#[test]
fn limits_are_enforced() {
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    assert!(Handover::verify(&with(99, nested(15))).is_ok());
    assert_eq!(refusal(&with(99, nested(16))), Error::Certificate(2, Problem::TooDeep));
    assert_eq!(refusal(&with(99, vec![0u8; 8192])), Error::Certificate(2, Problem::TooLarge));
    let fillers = (10..19).map(|key| (key.into(), vec![0u8; 8000].into()));
    assert_eq!(refusal(&outer(|fields| fields.extend(fillers))), Error::TooLarge);

    let mut bytes = Handover::create(&[1; 32], Algorithm::Ed25519, &stage()).unwrap();
    for _ in 1..MAX_CERTIFICATES {
        bytes = Handover::verify(&bytes).and_then(|parent| parent.derive(&stage())).unwrap();
    }
    assert_eq!(Handover::verify(&bytes).unwrap().derive(&stage()), Err(Error::LongChain));
    bytes[73] += 1;
    assert_eq!(refusal(&bytes), Error::LongChain);
}

#[test]
fn a_handover_may_have_64_kib() {
    let with = |last: usize| {
        let sizes = [8000; 8].into_iter().chain([last]);
        outer(|fields| fields.extend(sizes.map(|size| (9.into(), vec![0u8; size].into()))))
    };
    let room = 300 + MAX_SIZE - with(300).len();
    assert_eq!(Handover::verify(&with(room)).unwrap().size(), MAX_SIZE);
    assert_eq!(refusal(&with(room + 1)), Error::TooLarge);
}

#[test]
fn no_certificate_is_issued_that_could_not_be_read() {
    let parent = outer(|_| ());
    let with = |size: usize| {
        let stage = Stage::new(&"n".repeat(size), 1, Mode::Normal);
        Handover::verify(&parent).unwrap().derive(&stage)
    };
    let room = 300 + MAX_ITEM_SIZE - (with(300).unwrap().len() - parent.len());
    assert_eq!(Handover::verify(&with(room).unwrap()).unwrap().certificates().len(), 3);
    for size in [room + 1, room + 2] {
        assert_eq!(with(size), Err(Error::Certificate(3, Problem::TooLarge)));
    }
}
