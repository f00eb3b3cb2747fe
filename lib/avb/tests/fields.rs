//! Each field at the place that AVB gives it, and each limit at its edge.

use avb::sign::{Builder, SigningKey, append_footer};
use avb::{Chain, Claims, Descriptor, Error, Footer, HashAlgorithm, HashTree, Hasher, PublicKey};
use avb::{MAX_VBMETA_SIZE, Unverified, Vbmeta};
use test_support::{resign, vector};

/// Where the descriptors start under a key of 2048 bits.
const FIRST: usize = 576;

fn signed(describe: impl FnOnce(&mut Builder) -> &mut Builder) -> Vec<u8> {
    let key = SigningKey::parse(&vector("keys/rsa2048.pem")).unwrap();
    describe(&mut Builder::new(HashAlgorithm::Sha256)).sign(&key).unwrap()
}

/// With the word at `at` replaced, and signed again.
fn with(vbmeta: &[u8], at: usize, word: u32) -> Result<Vbmeta<'static>, Error> {
    let vbmeta = vbmeta.to_vec().leak();
    vbmeta[at..][..4].copy_from_slice(&word.to_be_bytes());
    resign(vbmeta, |_| ());
    Unverified::parse(vbmeta)?.verify(PublicKey::parse(&vector("keys/rsa2048.avbpubkey"))?)
}

fn first(vbmeta: Result<Vbmeta<'static>, Error>) -> Descriptor<'static> {
    vbmeta.unwrap().descriptors().next().unwrap().unwrap()
}

#[test]
fn the_header_has_two_flags_and_a_rollback_location() {
    let vbmeta = signed(|it| it.rollback_index(9));
    for flags in 0..8 {
        let read = with(&vbmeta, 120, flags).unwrap();
        let expected = (flags % 2 == 1, flags % 4 >= 2);
        assert_eq!((read.hash_trees_disabled(), read.verification_disabled()), expected);
    }
    let read = with(&vbmeta, 124, 5).unwrap();
    assert_eq!((read.rollback_index(), read.rollback_location()), (9, 5));
    assert_eq!(Claims::parse(&vbmeta).unwrap().algorithm().unwrap(), "SHA256_RSA2048");
}

#[test]
fn a_key_s_metadata_lies_in_its_block_if_there_is_any() {
    let vbmeta = signed(|it| it);
    assert!(with(&vbmeta, 84, 9999).is_ok());
    assert_eq!(with(&vbmeta, 92, 9999).unwrap_err(), Error::OutOfBounds("key's metadata"));
}

#[test]
fn each_descriptor_of_a_partition_says_whether_it_has_slots() {
    let key = vector("keys/rsa4096.avbpubkey");
    let tree = HashTree::new("system", 8192, 8192..12288, &[7; 32]);
    let hash = signed(|it| it.hash("boot", b"", b"kernel"));
    let (chain, hash_tree) =
        (signed(|it| it.chain("a", 2, &key)), signed(|it| it.hash_tree(&tree)));
    for (flags, has_slots) in [(0, true), (1, false), (2, true), (3, false)] {
        let Descriptor::Hash(read) = first(with(&hash, FIRST + 68, flags)) else { panic!() };
        assert_eq!(read.has_slots, has_slots);

        let Descriptor::Chain { body, .. } = first(with(&chain, FIRST + 28, flags)) else {
            panic!()
        };
        let read = Chain::parse(body).unwrap();
        assert_eq!((read.partition, read.rollback_location), (&b"a"[..], 2));
        assert_eq!((read.key.as_bytes(), read.has_slots), (&key[..], has_slots));

        let Descriptor::HashTree { body, .. } = first(with(&hash_tree, FIRST + 116, flags)) else {
            panic!()
        };
        let mut expected = tree;
        expected.has_slots = has_slots;
        assert_eq!(HashTree::parse(body), Ok(expected));
    }
}

#[test]
fn a_vbmeta_may_have_64_kib() {
    let largest = signed(|it| it.property("k", &[0; MAX_VBMETA_SIZE - FIRST - 576]));
    assert_eq!(largest.len(), MAX_VBMETA_SIZE);
    let mut image = vec![1];
    append_footer(&mut image, &largest);
    assert!(Unverified::parse(Footer::parse(&image).unwrap().vbmeta()).is_ok());

    let larger = [&largest[..], &[0; 64]].concat();
    let auxiliary = (larger.len() - FIRST) as u32;
    assert_eq!(with(&larger, 24, auxiliary).unwrap_err(), Error::TooLarge);
    assert!(Unverified::parse(&larger).is_ok(), "what follows a vbmeta is not part of it");
}

#[test]
fn a_footer_alone_locates_a_vbmeta_that_ends_before_it() {
    let (mut image, vbmeta) = (vec![1; 5000], signed(|it| it));
    append_footer(&mut image, &vbmeta);
    assert_eq!(Footer::parse(&image).unwrap().original_size(), 5000);
    let (tail, end) = (&image[image.len() - Footer::SIZE..], 8192 + vbmeta.len() as u64);
    assert_eq!(Footer::locate(tail, end + 64), Ok(8192..end));
    assert_eq!(Footer::locate(tail, end + 63), Err(Error::OutOfBounds("vbmeta")));
}

#[test]
fn a_key_has_a_full_odd_modulus_and_nothing_behind_it() {
    let key = vector("keys/rsa2048.avbpubkey");
    let flipped = |at: usize, bit: u8| {
        let mut key = key.clone();
        key[at] ^= bit;
        key
    };
    for bad in [flipped(8, 0x80), flipped(263, 1), key[..519].into(), [&key[..], &[0]].concat()] {
        assert_eq!(PublicKey::parse(&bad), Err(Error::Malformed("key")));
    }
    let digest = Hasher::new(HashAlgorithm::Sha256, &key).finish();
    let key = PublicKey::parse(&key).unwrap();
    assert_eq!(key.fingerprint(), digest[..]);
    assert_eq!(key.id(), digest[..8].iter().map(|it| format!("{it:02x}")).collect::<String>());
}

#[test]
fn two_hashers_side_by_side_give_their_own_digests() {
    let both = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];
    for (one, other) in both.into_iter().flat_map(|one| both.map(|other| (one, other))) {
        let (mut first, mut second) = (Hasher::new(one, &[1]), Hasher::new(other, &[]));
        first.update_beside(&[1; 299], &mut second, &[2; 500]);
        assert_eq!(first.finish(), Hasher::new(one, &[1; 300]).finish());
        assert_eq!(second.finish(), Hasher::new(other, &[2; 500]).finish());
    }
}
