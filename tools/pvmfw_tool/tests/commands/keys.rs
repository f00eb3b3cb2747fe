//! Keys, as users have them.

use test_support::{filter, vector};

use crate::folder::{self, Folder, SIGN};

#[test]
fn keygen_makes_a_private_key_that_openssl_accepts_and_never_overwrites() {
    let folder = folder::new();
    let text = filter(
        &["openssl", "rsa", "-check", "-text", "-noout", "-in"],
        &folder.make("keygen --bits 2048"),
    );
    let text = String::from_utf8(text).unwrap();
    assert!(
        ["2048 bit", "publicExponent: 65537", "RSA key ok"].iter().all(|part| text.contains(part)),
        "{text}"
    );
    assert_eq!(folder.mode("out"), 0o600);
    folder.fails(1, "keygen -o out", "never overwritten");
}

#[test]
fn a_key_can_be_taken_from_a_guest_that_it_signed() {
    let folder = folder::new();
    folder.write("kernel", &vec![1; 2 << 20]);
    let mut guest = folder.make(SIGN);
    folder.write("guest", &guest);
    let digest =
        filter(&["openssl", "dgst", "-sha256", "-binary"], &vector("keys/rsa2048.avbpubkey"));
    let text = folder.run("firmware --avb-key guest -o bin");
    assert!(
        text.contains(&format!("guest is signed by key {}", hex::encode(&digest[..8]))),
        "{text}"
    );
    assert_eq!(folder.read("bin"), folder.make("firmware --avb-key key"));

    guest[(2 << 20) + 300] ^= 1;
    folder.write("forged", &guest);
    folder.fails(1, "firmware --avb-key forged -o out", "signature does not verify");
}

/// Ways to save the same text.
fn spellings(text: &[u8]) -> Vec<Vec<u8>> {
    let text = str::from_utf8(text).unwrap();
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect()
    };
    let plain = [
        text.into(),
        text.replace('\n', "\r\n"),
        format!("\u{feff}{text}"),
        format!("Bag Attributes\n    friendlyName: clé\n\n{text}\n\nthe end"),
        text.trim_end().into(),
    ];
    let mut all: Vec<_> = plain.map(String::into_bytes).into();
    all.extend([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]);
    all
}

fn forms(folder: &Folder, commands: &[&str]) -> Vec<Vec<u8>> {
    let pem = commands.iter().flat_map(|command| spellings(&folder.shell(command)));
    let der = commands.iter().map(|command| folder.shell(&format!("{command} -outform DER")));
    pem.chain(der).collect()
}

const CERTIFICATE: &str = "openssl req -x509 -key key -subj /CN=test";

#[test]
fn every_form_of_a_private_key_signs_the_same() {
    let folder = folder::new();
    let expected = folder.make(SIGN);
    let pkcs = ["openssl pkcs8 -topk8 -nocrypt -in key", "openssl rsa -traditional -in key"];
    let mut files = forms(&folder, &pkcs);
    files.push(folder.shell(&format!("{CERTIFICATE}; cat key")));
    for (index, file) in files.iter().enumerate() {
        folder.write("form", file);
        assert!(folder.make("sign --key form --kernel kernel") == expected, "{index}");
    }
}

#[test]
fn every_form_of_a_public_key_packs_the_same() {
    let folder = folder::new();
    let expected = folder.make("firmware --avb-key key");
    let commands =
        ["openssl rsa -pubout -in key", "openssl rsa -RSAPublicKey_out -in key", CERTIFICATE];
    let mut files = forms(&folder, &commands);
    files.push(vector("keys/rsa2048.avbpubkey"));
    for (index, file) in files.iter().enumerate() {
        folder.write("form", file);
        assert!(folder.make("firmware --avb-key form") == expected, "{index}");
        folder.fails(1, "sign --key form --kernel kernel -o out", "needs the private one");
    }
}

#[test]
fn a_key_that_cannot_serve_is_named() {
    let folder = folder::new();
    let ec = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";
    let rsa = "openssl genpkey -algorithm RSA -pkeyopt";
    for (command, message) in [
        ("openssl pkcs8 -topk8 -in key -passout pass:x", "encrypted"),
        ("openssl pkcs8 -topk8 -in key -passout pass:x -outform DER", "encrypted"),
        ("openssl rsa -traditional -aes128 -in key -passout pass:x", "encrypted"),
        ("openssl pkcs12 -export -nocerts -inkey key -passout pass:x", "PKCS#12"),
        (ec, "an EC key"),
        (&format!("{ec} -outform DER"), "an EC key"),
        (&format!("{ec} | openssl pkey -pubout"), "an EC key"),
        ("openssl ecparam -genkey -name prime256v1", "an EC key"),
        ("openssl genpkey -algorithm ed25519", "Ed25519"),
        (&format!("{rsa} rsa_keygen_bits:1024"), "1024"),
        (&format!("{rsa} rsa_keygen_pubexp:3"), "65537"),
        ("head -n 9 key", "cut short"),
    ] {
        folder.write("bad", &folder.shell(command));
        for call in ["sign --kernel kernel -o out --key", "firmware -o out --avb-key", "inspect"] {
            folder.fails(1, &format!("{call} bad"), message);
        }
    }
}
