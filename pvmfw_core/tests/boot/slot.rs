//! Version 2 of the slot, and its settings in an image of version 1.

use avb::PublicKey;
use pvmfw_core::{NamedMinimums, Platform, RetiredKey, Slot, SlotError};
use sha2::{Digest, Sha256, Sha512};
use test_support::vector;

const END: usize = 7844;
const RETIRED: usize = 2652;
const MINIMUMS: usize = 3744;

fn blank() -> Vec<u8> {
    [&[0xaa; 8][..], b"PVMFSLOT", &[2, 0, 0, 0], &[0, 0x20, 0, 0], &[0xbb; 8168]].concat()
}

fn retired() -> RetiredKey {
    RetiredKey::new(PublicKey::parse(&vector("keys/rsa2048.avbpubkey")).unwrap())
}

#[test]
fn the_layout_of_version_2_is_frozen() {
    let (mut image, mut records, keys) = (blank(), Vec::new(), [retired()]);
    let mut slot = Slot::new(Platform::QemuVirt, b"key");
    (slot.min_rollback_index, slot.rkp_rollback_index, slot.retired_keys) = (5, Some(6), &keys);
    slot.named_minimums = NamedMinimums::new(&[("web", 7), ("é", 1 << 56)], &mut records).unwrap();
    slot.write(&mut image).unwrap();

    let old = vector("keys/rsa2048.avbpubkey");
    let mut expected = blank()[..24].to_vec();
    expected.extend([1, 1, 5, 0, 6, 0, 3, 0xbbbb_bbbb].map(u32::to_le_bytes).concat());
    expected.extend(b"key");
    expected.resize(RETIRED, 0);
    expected.extend([&[1, 0, 0, 0], &Sha256::digest(&old)[..8]].concat());
    expected.extend([Sha512::digest(&old), Sha512::digest(&old[8..264])].concat());
    expected.resize(MINIMUMS, 0);
    expected.extend(b"\x19\0\0\0\x07\0\0\0\0\0\0\0\x03\0web\0\0\0\0\0\0\0\x01\x02\0\xc3\xa9");
    expected.resize(END, 0);
    expected.resize(8192, 0xbb);
    assert_eq!(image, expected);
    assert_eq!((Slot::read(&image), Slot::version(&image)), (Ok(slot), Ok(Slot::VERSION)));
    assert_eq!(Slot::OFFSET + Slot::SIZE, END);

    let with = |at: usize, value| {
        let mut image = image.clone();
        image[at] = value;
        Slot::read(&image).unwrap_err()
    };
    assert_eq!(with(RETIRED, 9), SlotError::TooManyRetiredKeys);
    assert_eq!(with(MINIMUMS + 1, 16), SlotError::TooManyMinimums);
    // A record is cut short, has no name, or has a name that is not text.
    for (at, value) in [(MINIMUMS, 24), (MINIMUMS, 35), (MINIMUMS + 12, 200), (MINIMUMS + 14, 255)]
    {
        assert_eq!(with(at, value), SlotError::MinimumName);
    }
    assert_eq!(Slot::read(&image[..END - 1]), Err(SlotError::CutShort));
}

#[test]
fn each_setting_fills_its_room_and_no_more() {
    let (keys, name, mut records) = ([retired(); 9], "n".repeat(1025), Vec::new());
    let names = |last: usize| [1024, 1024, 1024, last].map(|size| (&name[..size], 1));
    let mut full = Slot::new(Platform::Crosvm, &[1; 2596]);
    full.retired_keys = &keys[..8];
    full.named_minimums = NamedMinimums::new(&names(984), &mut records).unwrap();
    let mut image = blank();
    full.write(&mut image).unwrap();
    assert_eq!((Slot::read(&image), &image[END..]), (Ok(full), &blank()[END..]));

    let (mut long, mut many, before) = (full, full, image.clone());
    (long.key, many.retired_keys) = (&[1; 2597], &keys);
    assert_eq!(long.write(&mut image), Err(SlotError::KeySize));
    assert_eq!(many.write(&mut image), Err(SlotError::TooManyRetiredKeys));
    assert_eq!(image, before);
    for (minimums, error) in [
        (&names(985)[..], SlotError::TooManyMinimums),
        (&[("", 1)], SlotError::MinimumName),
        (&[(&name, 1)], SlotError::MinimumName),
        (&[(&name.repeat(64), 1)], SlotError::MinimumName),
    ] {
        assert_eq!(NamedMinimums::new(minimums, &mut Vec::new()), Err(error));
    }
}

#[test]
fn an_image_of_version_1_takes_no_setting_that_it_lacks() {
    let (old, keys, mut records) = (vector("frozen/image-1.4.img"), [retired()], Vec::new());
    let [mut rotating, mut revoking, mut long] = [Slot::new(Platform::Crosvm, b"key"); 3];
    (rotating.retired_keys, long.key) = (&keys, &[1; 2057]);
    revoking.named_minimums = NamedMinimums::new(&[("web", 1)], &mut records).unwrap();
    let mut image = old.clone();
    assert_eq!(rotating.write(&mut image), Err(SlotError::Lacks("retired keys")));
    assert!(matches!(revoking.write(&mut image), Err(SlotError::Lacks(_))));
    assert_eq!(long.write(&mut image), Err(SlotError::KeySize));
    assert!(image == old);

    Slot::new(Platform::Crosvm, b"key").write(&mut image).unwrap();
    assert!(Slot::version(&image) == Ok(1) && image[2112..] == old[2112..]);
}
