//! The verifier against avbtool's images, and the signer against avbtool and openssl.

use std::process::Command;

use avb::sign::{self, Builder, SigningKey, append_footer, read_public_key};
use avb::{
    Descriptor, Error, Footer, HashAlgorithm, HashDescriptor, PublicKey, Unverified, Vbmeta,
};
use crypto_bigint::BoxedUint;
use test_support::{filter, output, resign, vector, vector_path};

const HASHES: [HashAlgorithm; 2] = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];

fn signing_key(bits: u32) -> SigningKey {
    SigningKey::parse(&vector(&format!("keys/rsa{bits}.pem"))).unwrap()
}

fn verify<'a>(vbmeta: &'a [u8], key: &[u8]) -> Result<Vbmeta<'a>, Error> {
    Unverified::parse(vbmeta)?.verify(PublicKey::parse(key).unwrap())
}

fn hashes<'a>(vbmeta: &Vbmeta<'a>) -> Vec<HashDescriptor<'a>> {
    let hash =
        |descriptor| if let Ok(Descriptor::Hash(hash)) = descriptor { Some(hash) } else { None };
    vbmeta.descriptors().filter_map(hash).collect()
}

fn openssl(arguments: &str) -> Vec<u8> {
    output(Command::new("openssl").args(arguments.split(' ')).current_dir(vector_path("keys")))
}

#[test]
fn all_six_algorithms_verify_and_only_the_signed_bytes_count() {
    for (hash, bits) in HASHES.into_iter().flat_map(|h| [2048, 4096, 8192].map(|bits| (h, bits))) {
        let mut image = vector(&format!("guest/{}-rsa{bits}.img", hash.name()));
        let vbmeta = Footer::parse(&image).unwrap().vbmeta().to_vec();
        let other = vector("keys/other4096.avbpubkey");
        assert_eq!(verify(&vbmeta, &other).unwrap_err(), Error::WrongKey);
        let vbmeta = verify(&vbmeta, &vector(&format!("keys/rsa{bits}.avbpubkey"))).unwrap();
        let kernel = hashes(&vbmeta)[0];
        assert_eq!((kernel.partition, kernel.image_size), (&b"boot"[..], 5333));
        image[5333] ^= 1;
        assert!(kernel.matches(&image) && !kernel.matches(&image[..5332]));
        image[5332] ^= 1;
        assert!(!kernel.matches(&image));
    }
}

#[test]
fn we_write_what_avbtool_writes_but_for_the_release_string() {
    let image = vector("guest/properties.img");
    let theirs = Footer::parse(&image).unwrap().vbmeta();
    let key = signing_key(4096);
    let vbmeta = verify(theirs, key.public_key()).unwrap();
    let mut kernel = vector("guest/kernel-unsigned.bin");
    let mut builder = Builder::new(HashAlgorithm::Sha256);
    builder.rollback_index(vbmeta.rollback_index());
    for descriptor in vbmeta.descriptors() {
        match descriptor.unwrap() {
            Descriptor::Hash(hash) => builder.hash("boot", hash.salt, &kernel),
            Descriptor::Property(p) => builder.property(str::from_utf8(p.key).unwrap(), p.value),
            other => panic!("{other:?}"),
        };
    }
    let ours = builder.sign(&key).unwrap();
    assert_eq!((&ours[..128], &ours[176..256]), (&theirs[..128], &theirs[176..256]));
    assert_eq!(ours[256 + 576..], theirs[256 + 576..]);
    assert_eq!(builder.sign(&key).unwrap(), ours);
    append_footer(&mut kernel, &ours);
    assert_eq!(kernel.last_chunk::<64>(), image.last_chunk());
}

#[test]
fn our_signatures_are_openssl_s() {
    for (hash, bits) in HASHES.into_iter().flat_map(|h| [2048, 4096, 8192].map(|bits| (h, bits))) {
        let vbmeta = Builder::new(hash).command_line("quiet").sign(&signing_key(bits)).unwrap();
        let field = |at: usize| u64::from_be_bytes(*vbmeta[at..].first_chunk().unwrap()) as usize;
        let signed = [&vbmeta[..256], &vbmeta[256 + field(12)..]].concat();
        let (digest, key) =
            (format!("-{}", hash.name()), vector_path(&format!("keys/rsa{bits}.pem")));
        let theirs = filter(&["openssl", "dgst", &digest, "-sign", key.to_str().unwrap()], &signed);
        assert_eq!(vbmeta[256 + field(48)..][..field(56)], theirs);
    }
}

#[test]
fn no_changed_bit_is_accepted_but_in_the_unsigned_padding() {
    let image = vector("guest/sha256-rsa2048.img");
    let key = vector("keys/rsa2048.avbpubkey");
    let mut vbmeta = Footer::parse(&image).unwrap().vbmeta().to_vec();
    let padding = 256 + 32 + 256..256 + 320;
    for bit in 0..vbmeta.len() * 8 {
        vbmeta[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(verify(&vbmeta, &key).is_ok(), padding.contains(&(bit / 8)), "bit {bit}");
        vbmeta[bit / 8] ^= 1 << (bit % 8);
    }
    assert!((0..vbmeta.len()).all(|length| verify(&vbmeta[..length], &key).is_err()));
}

#[test]
fn a_footer_cannot_point_outside_its_image() {
    let with = |at: usize, value: &[u8]| {
        let mut image = vector("guest/sha256-rsa2048.img");
        let footer = image.len() - 64;
        image[footer + at..][..value.len()].copy_from_slice(value);
        Footer::parse(&image).unwrap_err()
    };
    assert_eq!(with(0, b"X"), Error::NoFooter);
    assert!(matches!(with(7, &[2]), Error::Version { major: 2, .. }));
    assert_eq!(with(20, &[0xff; 8]), Error::OutOfBounds("vbmeta"));
    assert_eq!(with(20, &77_000u64.to_be_bytes()), Error::OutOfBounds("vbmeta"));
    assert_eq!(with(28, &65_537u64.to_be_bytes()), Error::TooLarge);
    assert_eq!(Footer::parse(b"AVBf").unwrap_err(), Error::NoFooter);
}

fn resigned(mut vbmeta: Vec<u8>, pad: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    resign(&mut vbmeta, pad);
    vbmeta
}

fn sample(key: &SigningKey) -> Vec<u8> {
    let mut builder = Builder::new(HashAlgorithm::Sha256);
    builder.property("key", b"value").command_line("quiet").hash("boot", b"salt", b"kernel");
    builder.sign(key).unwrap()
}

#[test]
fn every_byte_of_the_padding_is_checked() {
    let key = signing_key(2048);
    let good = sample(&key);
    assert_eq!(resigned(good.clone(), |_| ()), good);
    for at in 0..256 {
        let forged = resigned(good.clone(), |block| block[at] ^= 1);
        assert_eq!(verify(&forged, key.public_key()).unwrap_err(), Error::Signature, "byte {at}");
    }
}

#[test]
fn a_signature_has_one_spelling() {
    let key = signing_key(2048);
    let number = |bytes: &[u8]| BoxedUint::from_be_slice(bytes, 2048).unwrap();
    let modulus = number(&key.public_key()[8..264]);
    let forged = (0..1000).find_map(|index| {
        let mut vbmeta = Builder::new(HASHES[0]).rollback_index(index).sign(&key).unwrap();
        let sum = number(&vbmeta[288..544]).wrapping_add(&modulus);
        vbmeta[288..544].copy_from_slice(&sum.to_be_bytes());
        (sum > modulus).then_some(vbmeta)
    });
    assert_eq!(verify(&forged.unwrap(), key.public_key()).unwrap_err(), Error::Signature);
}

#[test]
fn a_well_signed_but_malformed_vbmeta_is_refused() {
    let key = signing_key(2048);
    let with = |at: usize, value: &[u8]| {
        let mut vbmeta = sample(&key);
        vbmeta[at..][..value.len()].copy_from_slice(value);
        let vbmeta = resigned(vbmeta, |_| ());
        verify(&vbmeta, key.public_key())?.descriptors().try_for_each(|next| next.map(drop))
    };
    assert_eq!(with(11, &[3]), Ok(()));
    assert_eq!(with(11, &[5]), Err(Error::Version { part: "vbmeta", major: 1, minor: 5 }));
    assert_eq!(with(31, &[0]), Err(Error::Unsigned));
    assert_eq!(with(31, &[9]), Err(Error::Algorithm(9)));
    assert_eq!(with(31, &[2]), Err(Error::Malformed("key's size for the algorithm")));
    assert_eq!(with(175, b"x"), Err(Error::Malformed("release string")));

    let (property, command_line, hash) = (576, 576 + 48, 576 + 80);
    assert_eq!(with(property + 8, &[0xff; 8]), Err(Error::OutOfBounds("descriptor")));
    assert_eq!(with(property + 15, &[31]), Err(Error::Malformed("size of a descriptor")));
    assert_eq!(with(property + 16, &[0xff; 8]), Err(Error::OutOfBounds("text of a property")));
    assert_eq!(with(property + 35, b"x"), Err(Error::Malformed("text of a property")));
    for byte in [0, 0xff] {
        assert_eq!(
            with(command_line + 25, &[byte]),
            Err(Error::Malformed("text of a command line"))
        );
    }
    assert_eq!(with(hash + 24, b"sha1\0\0"), Err(Error::HashAlgorithm));
    assert_eq!(with(hash + 67, &[31]), Err(Error::Malformed("size of a digest")));
    assert_eq!(
        with(hash + 60, &[0xff; 4]),
        Err(Error::OutOfBounds("content of a hash descriptor"))
    );
}

#[test]
fn command_line_flags_follow_the_hash_tree_flag() {
    let key = signing_key(2048);
    for (flags, expected) in [(0, [true, true]), (1, [true, false]), (2, [false, true])] {
        let mut vbmeta = sample(&key);
        vbmeta[576 + 48 + 19] = flags;
        let vbmeta = resigned(vbmeta, |_| ());
        let second = verify(&vbmeta, key.public_key()).unwrap().descriptors().nth(1);
        let Some(Ok(Descriptor::CommandLine(line))) = second else { panic!("{second:?}") };
        assert_eq!((line.text, [false, true].map(|off| line.applies(off))), ("quiet", expected));
    }
}

#[test]
fn candidates_are_each_matched_with_their_own_salt_and_size() {
    let key = signing_key(2048);
    let mut builder = Builder::new(HashAlgorithm::Sha512);
    builder.hash("a", b"", b"one").hash("b", b"", b"two").hash("c", b"x", b"six");
    let vbmeta = builder.hash("d", b"x", b"seven").sign(&key).unwrap();
    let all = hashes(&verify(&vbmeta, key.public_key()).unwrap());
    let found = ["one", "two", "six", "seven", "ten"]
        .map(|i| HashDescriptor::first_match(&all, i.as_bytes()));
    assert_eq!(found, [Some(0), Some(1), Some(2), Some(3), None]);
}

#[test]
fn the_signer_refuses_what_the_verifier_would() {
    let sign = |builder: &Builder| builder.sign(&signing_key(2048)).unwrap_err();
    assert_eq!(sign(Builder::new(HASHES[0]).property("k", &[0; 65536])), Error::TooLarge.into());
    let malformed = Error::Malformed("text of a command line");
    assert_eq!(sign(Builder::new(HASHES[0]).command_line("a\0b")), malformed.into());
}

#[test]
fn keys_are_read_in_each_form_that_openssl_writes() {
    for bits in [2048, 4096, 8192] {
        assert_eq!(signing_key(bits).public_key(), vector(&format!("keys/rsa{bits}.avbpubkey")));
    }
    let expected = vector("keys/rsa2048.avbpubkey");
    let text = String::from_utf8(vector("keys/rsa2048.pem")).unwrap();
    let saved =
        format!("\u{feff}Bag Attributes\n{text}\nmore\n").replace('\n', "\r\n").into_bytes();
    let private = ["rsa -traditional -in", "pkey -outform der -in"]
        .map(|how| openssl(&format!("{how} rsa2048.pem")));
    let certificate = openssl("req -x509 -subj /CN=test -key rsa2048.pem");
    let bundle = [&b"caf\xe9\n"[..], &certificate, text.as_bytes()].concat();
    let pasted = [text.replace('\n', " "), text.replace('\n', "\r")].map(String::into_bytes);
    for file in private.into_iter().chain([saved, bundle]).chain(pasted) {
        assert_eq!(SigningKey::parse(&file).unwrap().public_key(), expected);
    }
    let public = [
        "pkey -pubout -in",
        "rsa -RSAPublicKey_out -outform der -in",
        "pkey -pubout -outform der -in",
        "req -x509 -subj /CN=test -outform der -key",
    ];
    for file in public
        .map(|how| openssl(&format!("{how} rsa2048.pem")))
        .into_iter()
        .chain([expected.clone(), certificate])
    {
        assert_eq!(read_public_key(&file).unwrap(), expected);
        assert_eq!(SigningKey::parse(&file).unwrap_err(), sign::Error::NotPrivate);
    }
}

#[test]
fn unusable_keys_from_openssl_are_named() {
    let refusal = |file: &[u8]| SigningKey::parse(file).unwrap_err();
    assert_eq!(refusal(&openssl("genrsa -3 2048")), sign::Error::Exponent);
    assert_eq!(refusal(&openssl("genrsa 3072")), Error::KeySize(3072).into());
    for (how, message) in [
        ("genpkey -algorithm ed25519", "an Ed25519 key"),
        ("genpkey -algorithm ed448 -outform der", "an Ed448 key"),
        ("genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256", "an EC key"),
        ("ecparam -genkey -name secp384r1", "an EC key"),
        ("ecparam -genkey -name secp521r1 -noout -outform der", "an EC key"),
        (
            "req -x509 -subj /CN=a -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout /dev/null",
            "an EC key",
        ),
        ("pkcs12 -export -nocerts -passout pass:test -inkey rsa2048.pem", "PKCS#12"),
        ("version", "not an RSA key"),
    ] {
        assert!(refusal(&openssl(how)).to_string().contains(message), "{how}");
    }
    assert_eq!(refusal(&vector("keys/rsa2048.pem")[..900]), sign::Error::Pem);
    for how in [
        "pkey -aes128 -passout pass:test -in",
        "rsa -traditional -aes128 -passout pass:test -in",
        "pkcs8 -topk8 -outform der -passout pass:test -in",
        "pkcs8 -topk8 -v1 PBE-SHA1-3DES -passout pass:test -in",
    ] {
        assert_eq!(refusal(&openssl(&format!("{how} rsa2048.pem"))), sign::Error::Encrypted);
    }
    let mut damaged = vector("keys/rsa2048.avbpubkey");
    damaged[519] ^= 1;
    assert_eq!(read_public_key(&damaged), Err(Error::Malformed("key").into()));
    assert_eq!(SigningKey::generate(1024).unwrap_err(), Error::KeySize(1024).into());
}
