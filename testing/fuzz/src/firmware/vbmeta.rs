//! AVB's footer, vbmeta, keys and descriptors.

use std::sync::LazyLock;

use avb::sign::{Builder, append_footer};
use avb::{Chain, Claims, Descriptor, Error, Footer, HashTree, PublicKey, Unverified, Vbmeta};
use test_support::vector;

use super::assert_printable;
use crate::signing::{builder, key, resign_all, sign, signed_part};

const IMAGE: &[u8] = b"an image";

static GENUINE: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let mut all: Builder = builder();
    all.rollback_index(2)
        .rollback_location(1)
        .hash("boot", b"salt", IMAGE)
        .property("key", b"value");
    all.command_line("quiet").chain("dtbo", 2, key().as_bytes());
    all.hash_tree(&HashTree::new("system", 4096, 4096..8192, &[7; 32]));
    let others =
        ["sha256-rsa2048", "sha512-rsa4096", "sha256-rsa8192", "properties", "mldsa65", "mldsa87"]
            .map(|name| {
                Footer::parse(&vector(&format!("guest/{name}.img"))).unwrap().vbmeta().to_vec()
            });
    [sign(&all)].into_iter().chain(others).collect()
});

/// The input is one byte, then a vbmeta or an image with a footer. If that byte is odd, the vbmeta
/// is signed again, so that a mutation gets past the signature.
pub fn run(data: &[u8]) -> bool {
    let [options, bytes @ ..] = data else { return false };
    let (mut bytes, is_resigned): (Vec<u8>, bool) = (bytes.into(), options & 1 != 0);
    if is_resigned {
        resign_all(&mut bytes);
    }
    let footer = Footer::parse(&bytes).map(|footer| footer.vbmeta());
    let place = Footer::locate(&bytes, bytes.len() as u64);
    assert_eq!(footer.ok(), place.ok().map(|it| &bytes[it.start as usize..it.end as usize]));
    let bytes: &[u8] = footer.map_err(assert_printable).unwrap_or(&bytes);

    let claimed = Claims::parse(bytes).and_then(|claims| claims.descriptors().try_for_each(read));
    let verified = Unverified::parse_any(bytes).and_then(|it| Ok((it.verify(it.key())?, it.key())));
    let Ok((vbmeta, signer)) = verified.map_err(assert_printable) else { return false };
    compare(&Claims::parse(bytes).unwrap(), &vbmeta, signer);
    let has_key = |genuine: &&Vec<u8>| Claims::parse(genuine).unwrap().key() == Some(signer);
    let known: Vec<Option<Vec<u8>>> =
        GENUINE.iter().filter(has_key).map(|it| signed_part(it)).collect();
    assert!(is_resigned || known.is_empty() || known.contains(&signed_part(bytes)), "it is forged");
    claimed.map_err(assert_printable).is_ok()
}

fn compare(claims: &Claims<'_>, vbmeta: &Vbmeta<'_>, signer: PublicKey<'_>) {
    assert!(claims.descriptors().eq(vbmeta.descriptors()));
    assert_eq!(claims.rollback(), (vbmeta.rollback_index(), vbmeta.rollback_location()));
    assert_eq!(claims.flags() & 2 != 0, vbmeta.verification_disabled());
    assert_eq!(claims.key(), Some(signer));
    let kind: String = signer.kind().to_string().replace('-', "");
    assert!(claims.algorithm().is_some_and(|name| name.ends_with(&kind)));
    assert_eq!(Unverified::parse(claims.as_bytes()).is_ok(), signer.kind().is_rsa());
    assert!(claims.release().len() < 48 && claims.key_metadata().len() < claims.as_bytes().len());
}

fn read(descriptor: Result<Descriptor<'_>, Error>) -> Result<(), Error> {
    match descriptor? {
        Descriptor::Hash(hash) if hash.matches(IMAGE) => {
            assert!(hash.image_size <= IMAGE.len() as u64)
        }
        Descriptor::CommandLine(line) => assert!(!line.text.contains('\0')),
        Descriptor::Chain { body, .. } => _ = Chain::parse(body)?,
        Descriptor::HashTree { body, .. } => _ = HashTree::parse(body)?,
        _ => {}
    }
    Ok(())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut image: Vec<u8> = Vec::new();
    append_footer(&mut image, &GENUINE[0]);
    let image: Vec<u8> = [&GENUINE[0], &image[image.len() - Footer::SIZE..]].concat();
    let as_they_are = GENUINE.iter().chain([&image]).map(|it| [&[0], &it[..]].concat());
    as_they_are.chain([&GENUINE[0], &image].map(|it| [&[1], &it[..]].concat())).collect()
}
