//! The secrets of retired keys, behind a handover's map.

use bcc_handover::{Cdi, Error, Handover, KeyId, MAX_SIZE, Mode, Problem, Stage};
use ciborium::{Value, cbor};
use test_support::vector;

const AUTHORITIES: [(KeyId, [u8; 64]); 2] = [(KeyId([1; 8]), [3; 64]), (KeyId([2; 8]), [4; 64])];

fn stage(authority: [u8; 64]) -> Stage {
    let mut stage = Stage::new("guest", 7, Mode::Normal);
    (stage.authority, stage.seal_steps) = (authority, 5);
    stage
}

fn derive(authority: [u8; 64], retired: &[(KeyId, [u8; 64])]) -> Vec<u8> {
    let parent = vector("dice/ed25519-normal.bcc");
    let parent = Handover::verify(&parent).unwrap();
    parent.derive_with_retired(&stage(authority), retired).unwrap().to_vec()
}

fn seal(authority: [u8; 64]) -> Cdi {
    *Handover::verify(&derive(authority, &[])).unwrap().cdi_seal()
}

#[test]
fn they_follow_the_usual_handover_as_two_more_items_of_cbor() {
    let parent = vector("dice/ed25519-normal.bcc");
    let plain = Handover::verify(&parent).unwrap().derive(&stage([9; 64])).unwrap();
    assert_eq!(derive([9; 64], &[]), *plain);

    let (bytes, seals) = (derive([9; 64], &AUTHORITIES), AUTHORITIES.map(|it| seal(it.1)));
    let mut rest = bytes.strip_prefix(&plain[..]).unwrap();
    let items: [Value; 2] = [(); 2].map(|()| ciborium::from_reader(&mut rest).unwrap());
    let [first, second] = seals.map(|it| Value::from(&it[..]));
    let map = cbor!({Value::from(&[1; 8][..]) => first, Value::from(&[2; 8][..]) => second});
    assert_eq!((items, rest), (["pvmfw retired keys".into(), map.unwrap()], &[][..]));

    let padded = [&bytes[..], &[0; 100]].concat();
    let handover = Handover::verify(&padded).unwrap();
    assert_eq!(handover.retired_seals(), [(KeyId([1; 8]), &seals[0]), (KeyId([2; 8]), &seals[1])]);
    assert_eq!(handover.size(), bytes.len());
    let next = handover.derive(&Stage::new("next", 1, Mode::Normal)).unwrap();
    assert_eq!(Handover::verify(&next).unwrap().retired_seals(), []);
}

#[test]
fn damaged_ones_are_refused() {
    let (bytes, map) = (derive([9; 64], &AUTHORITIES), derive([9; 64], &[]).len() + 19);
    let problem = |bytes: &[u8]| match Handover::verify(bytes) {
        Err(Error::Handover(problem)) => problem,
        other => panic!("{other:?}"),
    };
    (map..bytes.len()).for_each(|size| assert_eq!(problem(&bytes[..size]), Problem::Truncated));
    // The headers of the map, of an ID and of a secret.
    for (at, header) in [(map, 0x82), (map, 0xbf), (map + 1, 0x47), (map + 11, 31)] {
        let mut bytes = bytes.clone();
        bytes[at] = header;
        assert_eq!(problem(&bytes), Problem::Malformed("map of retired keys"));
    }
    assert_eq!(problem(&[&bytes[..map], &[0xb9, 0xff, 0xff]].concat()), Problem::TooLarge);
    assert_eq!(problem(&derive([9; 64], &[AUTHORITIES[0]; 2])), Problem::Duplicate("retired key"));
}

/// A guest reads and wipes no more than `MAX_SIZE` bytes.
#[test]
fn they_count_towards_the_size_of_a_handover() {
    let parent = vector("dice/ed25519-normal.bcc");
    let many = vec![AUTHORITIES[0]; MAX_SIZE / 43];
    let result = Handover::verify(&parent).unwrap().derive_with_retired(&stage([9; 64]), &many);
    assert_eq!(result.unwrap_err(), Error::TooLarge);
}

#[test]
fn up_to_190_are_read_and_they_are_written_without_a_second_allocation() {
    let parent = vector("dice/ed25519-normal.bcc");
    let parent = Handover::verify(&parent).unwrap();
    for (count, read) in [(190, Ok(190)), (191, Err(Error::Handover(Problem::TooLarge)))] {
        let keys: Vec<_> = (0..count).map(|id| (KeyId([id; 8]), [3; 64])).collect();
        let bytes = parent.derive_with_retired(&stage([9; 64]), &keys).unwrap();
        assert!(bytes.capacity() - bytes.len() < 9);
        assert_eq!(Handover::verify(&bytes).map(|it| it.retired_seals().len()), read);
    }
}

#[test]
fn an_id_is_16_hex_digits() {
    let id = KeyId([0, 1, 2, 3, 4, 5, 6, 0xab]);
    assert_eq!((&*id.to_string(), "00010203040506AB".parse()), ("00010203040506ab", Ok(id)));
    for text in ["", "010203040506ab", "00010203040506ab00", "0x010203040506ab", "数据数据数0"]
    {
        assert!(text.parse::<KeyId>().is_err(), "{text}");
    }
}
