//! ML-DSA: the verifier against avbroot's images, and the signer against avbroot and OpenSSL.

use std::process::Command;

use avb::HashAlgorithm::{Sha256, Sha512};
use avb::sign::{self, Builder, SigningKey, read_public_key};
use avb::{Claims, Descriptor, Error, Footer, KeyKind, PublicKey, Unverified, Vbmeta};
use test_support::{filter, openssl_3_5, output, vector, vector_path};

/// Each key's name, its kind, and the size of its signatures.
const LEVELS: [(&str, KeyKind, usize); 2] =
    [("mldsa65", KeyKind::MlDsa65, 3309), ("mldsa87", KeyKind::MlDsa87, 4627)];

fn public(name: &str) -> Vec<u8> {
    vector(&format!("keys/{name}.avbpubkey"))
}

fn private(name: &str) -> SigningKey {
    SigningKey::parse(&vector(&format!("keys/{name}.pem"))).unwrap()
}

fn avbroot_s(name: &str) -> Vec<u8> {
    Footer::parse(&vector(&format!("guest/{name}.img"))).unwrap().vbmeta().to_vec()
}

fn verify<'a>(vbmeta: &'a [u8], key: &[u8]) -> Result<Vbmeta<'a>, Error> {
    Unverified::parse_any(vbmeta)?.verify(PublicKey::parse(key).unwrap())
}

/// Runs OpenSSL 3.5, with a file that holds `input` as its last argument.
fn openssl(arguments: &str, input: &[u8]) -> Vec<u8> {
    let program = openssl_3_5();
    filter(&[program.as_str()].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>(), input)
}

fn openssl_signs(name: &str, options: &[&str], message: &[u8]) -> Vec<u8> {
    let key = vector_path(&format!("keys/{name}.pem"));
    let start = [&openssl_3_5(), "pkeyutl", "-sign", "-inkey", key.to_str().unwrap()];
    filter(&[&start, options, &["-in"]].concat(), message)
}

#[test]
fn avbroot_s_images_verify_under_their_own_key_and_only_where_ml_dsa_is_asked_for() {
    for (name, kind, _) in LEVELS {
        let (vbmeta, key) = (avbroot_s(name), public(name));
        assert_eq!(verify(&vbmeta, &key).unwrap().rollback_index(), 1);
        assert_eq!(Unverified::parse(&vbmeta).unwrap_err(), Error::RsaOnly);
        let other = SigningKey::generate_kind(kind).unwrap();
        assert_eq!(verify(&vbmeta, other.public_key()).unwrap_err(), Error::WrongKey);

        let claims = Claims::parse(&vbmeta).unwrap();
        assert_eq!((claims.algorithm().unwrap(), claims.hash()), (name.to_uppercase(), None));
        let parsed = claims.key().unwrap();
        assert_eq!((parsed.kind(), parsed.modulus()), (kind, &key[4..]));
        assert_eq!(parsed.bits() as usize, 8 * (key.len() - 4));
    }
    assert_eq!(PublicKey::MAX_SIZE, public("mldsa87").len());
}

#[test]
fn we_write_what_avbroot_writes_but_for_the_release_string() {
    for (name, _, signature_size) in LEVELS {
        let theirs = avbroot_s(name);
        let mut builder = Builder::new(Sha256);
        for descriptor in verify(&theirs, &public(name)).unwrap().descriptors() {
            match descriptor.unwrap() {
                Descriptor::Hash(it) => builder.digest("boot", it.salt, it.image_size, it.digest),
                Descriptor::Property(it) => {
                    builder.property(str::from_utf8(it.key).unwrap(), it.value)
                }
                other => panic!("{other:?}"),
            };
        }
        let ours = builder.rollback_index(1).sign(&private(name)).unwrap();
        for part in [0..128, 176..256, 256 + signature_size..theirs.len().max(ours.len())] {
            assert_eq!(ours[part.clone()], theirs[part]);
        }
    }
}

#[test]
fn our_signatures_are_openssl_s_deterministic_ones_and_its_others_serve_too() {
    for (name, _, size) in LEVELS {
        let (key, mut builder) = (public(name), Builder::new(Sha512));
        let key = PublicKey::parse(&key).unwrap();
        builder.command_line("quiet");
        let by_openssl = |options: &[&str]| {
            builder.sign_with(key, |algorithm, message| {
                assert_eq!(algorithm, name.to_uppercase());
                Ok::<_, sign::Error>(openssl_signs(name, options, message))
            })
        };
        let ours = builder.sign(&private(name)).unwrap();
        assert!(by_openssl(&["-pkeyopt", "deterministic:1"]).unwrap() == ours);
        assert!(by_openssl(&[]).unwrap() != ours);
        let in_a_context = by_openssl(&["-pkeyopt", "context-string:avb"]);
        assert_eq!(in_a_context, Err(sign::Error::ForeignMlDsaSignature));
        let short = builder.sign_with(key, |_, _| Ok::<_, sign::Error>(vec![0; size - 1]));
        assert_eq!(short, Err(sign::Error::SignatureSize(size - 1, size)));
    }
}

#[test]
fn no_changed_byte_is_accepted_but_in_the_unsigned_padding() {
    for (name, _, size) in LEVELS {
        let (mut vbmeta, key) = (avbroot_s(name), public(name));
        let padding = 256 + size..256 + size.next_multiple_of(64);
        // All of the header and of the signature's hints, and a sample of the rest.
        let hints = padding.start - 83..padding.end;
        for at in (0..256).chain(hints).chain((256..vbmeta.len()).step_by(37)) {
            vbmeta[at] ^= 1 << (at % 8);
            assert_eq!(verify(&vbmeta, &key).is_ok(), padding.contains(&at), "byte {at}");
            vbmeta[at] ^= 1 << (at % 8);
        }
    }
}

#[test]
fn a_header_that_does_not_fit_ml_dsa_is_refused_even_if_it_is_signed() {
    let with = |at: usize, value: u8| {
        let mut vbmeta = avbroot_s("mldsa65");
        vbmeta[at] = value;
        let message = [&vbmeta[..256], &vbmeta[256 + 3328..]].concat();
        vbmeta[256..][..3309].copy_from_slice(&openssl_signs("mldsa65", &[], &message));
        verify(&vbmeta, &public("mldsa65")).map(drop)
    };
    let (algorithm, hash_size, signature_size) = (31, 47, 63);
    assert_eq!(with(algorithm, 7), Ok(()));
    for other in [2, 8] {
        assert_eq!(with(algorithm, other), Err(Error::Malformed("key's size for the algorithm")));
    }
    assert_eq!(with(algorithm, 9), Err(Error::Algorithm(9)));
    assert_eq!(with(hash_size, 32), Err(Error::VbmetaHash));
    assert_eq!(with(signature_size, 0xee), Err(Error::Signature));
}

#[test]
fn a_key_has_exactly_its_size_and_signs_no_bare_digest() {
    for (name, ..) in LEVELS {
        let key = public(name);
        assert_eq!(PublicKey::parse(&key[..key.len() - 1]), Err(Error::OutOfBounds("key")));
        assert_eq!(PublicKey::parse(&[&key[..], &[0]].concat()), Err(Error::Malformed("key")));
        assert_eq!(private(name).sign(Sha256, &[0; 32]), Err(sign::Error::RsaOnly));
    }
}

#[test]
fn each_form_of_a_key_with_a_seed_that_openssl_writes_is_read() {
    for (name, ..) in LEVELS {
        let (pem, expected) =
            (vector(&format!("keys/{name}.pem")), Builder::new(Sha256).sign(&private(name)));
        for form in ["seed-only", "seed-priv"] {
            for encoding in ["PEM", "DER"] {
                let options =
                    format!("-provparam ml-dsa.output_formats={form} -outform {encoding}");
                let file = openssl(&format!("pkey {options} -in"), &pem);
                let key = SigningKey::parse(&file).unwrap();
                assert!(Builder::new(Sha256).sign(&key) == expected, "{options}");
                assert!(encoding == "DER" || key.to_pem().unwrap().as_bytes() == file);
            }
        }
        for call in
            ["pkey -pubout -in", "pkey -pubout -outform DER -in", "req -x509 -subj /CN=a -key"]
        {
            let file = openssl(call, &pem);
            assert_eq!(read_public_key(&file), Ok(public(name)), "{call}");
            assert_eq!(SigningKey::parse(&file).unwrap_err(), sign::Error::NotPrivate);
        }
    }
}

#[test]
fn openssl_reads_a_new_key_and_no_two_are_equal() {
    for (_, kind, _) in LEVELS {
        let [key, other] = [(); 2].map(|()| SigningKey::generate_kind(kind).unwrap());
        let spki = openssl("pkey -pubout -outform DER -in", key.to_pem().unwrap().as_bytes());
        assert!(spki.ends_with(&key.public_key()[4..]) && key.public_key() != other.public_key());
        assert_eq!(PublicKey::parse(key.public_key()).unwrap().kind(), kind);
    }
}

#[test]
fn a_damaged_key_one_without_its_seed_and_ml_dsa_44_are_named() {
    let pem = vector("keys/mldsa65.pem");
    let mut both =
        openssl("pkey -provparam ml-dsa.output_formats=seed-priv -outform DER -in", &pem);
    *both.last_mut().unwrap() ^= 1;
    assert_eq!(SigningKey::parse(&both).unwrap_err(), sign::Error::DamagedMlDsaKey);
    let mut mislabelled = openssl("pkey -pubout -outform DER -in", &pem);
    mislabelled[16] += 1;
    assert_eq!(read_public_key(&mislabelled), Err(sign::Error::DamagedMlDsaKey));

    let expanded = openssl("pkey -provparam ml-dsa.output_formats=priv-only -in", &pem);
    assert!(SigningKey::parse(&expanded).unwrap_err().to_string().contains("without its seed"));

    let weak = output(Command::new(openssl_3_5()).args(["genpkey", "-algorithm", "ML-DSA-44"]));
    assert_eq!(SigningKey::parse(&weak).unwrap_err(), sign::Error::NotRsa("an ML-DSA-44 key"));
}
