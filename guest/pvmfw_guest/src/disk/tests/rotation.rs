//! Moves from the secret of a retired signing key. `release` is of that key here.

use super::*;
use crate::KeyId;

const OLD: KeyId = KeyId([1; 8]);
const MIDDLE: KeyId = KeyId([2; 8]);
const MIDDLE_SEAL: [u8; 32] = [2; 32];
const NEW_SEAL: [u8; 32] = [3; 32];

/// A release of the key whose secret at index 9 is `own`, under an image that retires these keys.
fn signed(own: [u8; 32], retired: &[(KeyId, [u8; 32])], index: u64) -> Secrets {
    let at_index = |seal| *older_seal(seal, 9 - index as u16);
    let seals: Vec<_> = retired.iter().map(|(key, seal)| (*key, at_index(seal))).collect();
    let seals: Vec<_> = seals.iter().map(|(key, seal)| (*key, seal)).collect();
    Secrets::new(&at_index(&own), &seals, Some(index), b"data")
}

fn rotated(index: u64, admitted: Option<KeyId>) -> Secrets {
    signed(NEW_SEAL, &[(MIDDLE, MIDDLE_SEAL), (OLD, SEAL_OF_9)], index).admitting(admitted)
}

/// The disk after release `index` of the new key has taken it. It must hold the sample, and open
/// under an image that retires nothing.
#[track_caller]
fn taken(image: &Image, index: u64) -> Image {
    let (model, plain) = (Model::new(image), signed(NEW_SEAL, &[], index));
    settle(&model, &rotated(index, Some(OLD)), 1).unwrap();
    let Settled { header, origin, .. } = settle(&model, &plain, index).unwrap();
    let view = ModelView(model.0.clone(), *plain.keys(&header.key).unwrap().data);
    let mut bytes = vec![0; geometry().capacity() as usize];
    assert!(origin.is_none() && view.read(0, &mut bytes).unwrap() && bytes == sample());
    model.after_cut(|| false)
}

/// The disks that a cut can leave while `secrets` move the first disk from the old key.
fn half_taken(secrets: &Secrets) -> Vec<Image> {
    let mut images = cuts(&first_disk(), |model| settle(model, secrets, 1));
    images.retain(|image| image.header[16] == 2);
    assert!(images.len() > 6);
    images
}

#[test]
fn a_retired_key_s_disk_is_taken_only_when_that_key_is_named() {
    let mut images = half_taken(&rotated(2, Some(OLD)));
    images.extend([first_disk(), moved(&first_disk(), 2), half_moved().remove(0)]);
    for image in &images {
        for admitted in [None, Some(MIDDLE), Some(KeyId([9; 8]))] {
            let error = refusal(image, &rotated(2, admitted), 0);
            assert!(matches!(error, Error::Retired(OLD)) && error.word() == "retired", "{error}");
        }
        let error = refusal(image, &signed(NEW_SEAL, &[], 2).admitting(Some(OLD)), 0);
        assert!(matches!(error, Error::NoRetiredKey(OLD)) && error.word() == "foreign", "{error}");
    }
    let stranger = signed(NEW_SEAL, &[(OLD, [9; 32])], 2).admitting(Some(OLD));
    assert!(matches!(refusal(&first_disk(), &stranger, 0), Error::Foreign));
}

#[test]
fn a_retired_key_s_disk_must_lie_between_the_floor_and_the_release() {
    let (first, secrets) = (first_disk(), rotated(2, Some(OLD)));
    for image in [&first, &half_taken(&secrets)[0]] {
        assert!(matches!(refusal(image, &secrets, 2), Error::BelowFloor { index: 1, floor: 2 }));
    }
    assert_eq!(refusal(&moved(&first, 9), &secrets, 0).word(), "newer");
    for index in [1, 2] {
        let Settled { origin, .. } =
            settle(&Model::new(&first), &rotated(index, Some(OLD)), 1).unwrap();
        assert_eq!(origin.map(|it| (it.signer, it.index)), Some((Signer::Retired(OLD), 1)));
    }
}

#[test]
fn a_move_from_a_retired_key_loses_nothing_at_any_cut() {
    let end = taken(&first_disk(), 1);
    assert_eq!(end.header[16], 1);
    for image in cuts(&first_disk(), |model| settle(model, &rotated(1, Some(OLD)), 1)) {
        assert!(taken(&image, 1) == end);
        taken(&image, 3);
    }
    // The key was retired while one of its own releases was moving the disk.
    half_moved().iter().for_each(|image| drop(taken(image, 2)));
}

#[test]
fn after_a_move_no_release_of_the_retired_key_reads_anything() {
    let (first, second) = (first_disk(), taken(&first_disk(), 1));
    assert_eq!([1, 9].map(|it| refusal(&second, &release(it), 0).word()), ["foreign"; 2]);
    let old = view(&Model::new(&Image { header: first.header, ..second }), 1);
    let mut offsets = (0..geometry().capacity()).step_by(SECTOR);
    assert!(offsets.all(|at| !old.read(at, &mut [0; SECTOR]).unwrap()));
}

#[test]
fn a_retired_key_s_thief_mixes_no_sector_into_moved_data() {
    let secrets = rotated(2, Some(OLD));
    let mut image = taken(&first_disk(), 2);
    (image.header, image.sectors[400]) = (half_taken(&secrets)[0].header, forged());
    assert!(matches!(refusal(&image, &secrets, 1), Error::ChangedDuringMove));
}

#[test]
fn no_data_is_moved_to_another_retired_key_or_to_a_lower_index() {
    let middle = signed(MIDDLE_SEAL, &[(OLD, SEAL_OF_9)], 2).admitting(Some(OLD));
    let image = half_taken(&middle).remove(0);
    for admitted in [OLD, MIDDLE] {
        let error = refusal(&image, &rotated(2, Some(admitted)), 0);
        assert!(matches!(error, Error::RetiredTwice { from: OLD, to: MIDDLE }), "{error}");
    }

    let mut header = Header::verify(&image.header, &middle).unwrap();
    header.key.index = 0;
    let image = Image { header: header.seal(&middle).unwrap(), ..image };
    assert!(matches!(refusal(&image, &middle, 0), Error::ChangedHeader));
}
