//! The configuration descriptor of pvmfw's own certificate.

use bcc_handover::{Algorithm, Firmware, Handover, Mode, Stage};

fn stored_in(config: &str) -> Option<Vec<(String, u64)>> {
    let mut stage = Stage::new("", 0, Mode::Normal);
    stage.config = hex::decode(config.replace(' ', "")).unwrap();
    let handover = Handover::create(&[7; 32], Algorithm::Ed25519, &stage).unwrap();
    let stored = Handover::verify(&handover).unwrap().certificates()[0].stored_indexes();
    stored.map(Vec::from_iter)
}

#[test]
fn it_is_canonical_cbor_and_without_marks_the_plain_one() {
    let mut firmware = Firmware::default();
    firmware.security_version = 3;
    assert_eq!(firmware.stage(Mode::Debug).config, Stage::new("pvmfw", 3, Mode::Debug).config);
    (firmware.is_resettable, firmware.rkp_marker) = (true, true);
    firmware.stored_indexes = [("aa".into(), 1), ("b".into(), 24)].into();
    let expected = "a5 3a00011171 6570766d6677 3a00011173 f6 3a00011174 03 3a00011175 f6 \
                    3a000130af a2 6162 1818 626161 01";
    assert_eq!(hex::encode(firmware.stage(Mode::Normal).config), expected.replace(' ', ""));
    assert_eq!(stored_in(expected), Some(vec![("aa".into(), 1), ("b".into(), 24)]));
}

#[test]
fn stored_indexes_that_could_be_read_in_two_ways_are_none() {
    for value in ["a2 6161 01 6161 02", "a1 6161 20", "a1 01 01", "81 01"] {
        assert_eq!(stored_in(&format!("a1 3a000130af {value}")), None, "{value}");
    }
    assert_eq!(stored_in("a2 3a000130af a0 3a000130af a0"), None);
}
