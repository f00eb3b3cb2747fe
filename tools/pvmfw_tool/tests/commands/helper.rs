//! Signing with a key that the tool never sees.

use test_support::{repository, vector};

use crate::folder::{self, Folder, SIGN};

const RAW_RSA: &str = "openssl pkeyutl -decrypt -pkeyopt rsa_padding_mode:none -inkey";
const WITH_HELPER: &str = "sign --key public --kernel kernel --signing-helper";

fn folder() -> Folder {
    let folder = folder::new();
    folder.shell("openssl pkey -in key -pubout -out public");
    folder
}

#[test]
fn a_key_that_softhsm_made_and_keeps_signs_a_guest_that_boots() {
    let folder = folder::new();
    let helper = repository("scripts").join("sign-with-pkcs11");
    std::os::unix::fs::symlink(helper, folder.0.path().join("helper")).unwrap();
    let report = folder.shell(&format!(
        "mkdir tokens; echo directories.tokendir = $PWD/tokens > hsm.conf
        export SOFTHSM2_CONF=$PWD/hsm.conf PKCS11_MODULE=/usr/lib/softhsm/libsofthsm2.so
        export PKCS11_TOKEN='my token' PKCS11_KEY_ID=01 PKCS11_PIN=1234
        softhsm2-util --init-token --free --label 'my token' --pin 1234 --so-pin 5678
        token() {{ pkcs11-tool --module $PKCS11_MODULE --id 01 \"$@\"; }}
        token --login --pin 1234 --keypairgen --key-type rsa:2048
        token --read-object --type pubkey -o public
        if PKCS11_PIN=0000 pvmfw-tool {WITH_HELPER} ./helper -o guest; then exit 1; fi
        pvmfw-tool {WITH_HELPER} ./helper -o guest
        pvmfw-tool pack --avb-key public --bcc bcc -o image
        pvmfw-tool check --image image --kernel guest"
    ));
    let report = String::from_utf8(report).unwrap();
    assert!(report.contains("never extractable") && report.ends_with("would boot\n"), "{report}");
}

#[test]
fn both_of_avbtool_s_conventions_give_the_bytes_of_the_key_itself() {
    let folder = folder();
    folder.program("piped", &format!("echo \"$@\" > called; {RAW_RSA} key"));
    folder.program("filed", &format!("echo hello; {RAW_RSA} key -in $3 > answer; cp answer $3"));
    for (hash, algorithm) in [("sha256", "SHA256_RSA2048"), ("sha512", "SHA512_RSA2048")] {
        let expected = folder.make(&format!("{SIGN} --hash {hash}"));
        for helper in [" ./piped", "-with-files ./filed"] {
            let facts = folder.json(&format!("{WITH_HELPER}{helper} --hash {hash} -o out"));
            assert!(facts["error"].is_null() && folder.read("out") == expected, "{facts}");
        }
        assert_eq!(folder.read("called"), format!("{algorithm} public\n").as_bytes());
    }
    let partition = "firmware --avb-key key --partition-image --key";
    let expected = folder.make(&format!("{partition} key"));
    assert!(folder.make(&format!("{partition} public --signing-helper ./piped")) == expected);
}

#[test]
fn a_helper_s_wrong_answer_is_never_written() {
    let folder = folder();
    folder.write("other", &vector("keys/rsa4096.pem"));
    for (script, message) in [
        ("exit 3", "failed (exit status: 3)"),
        ("true", "the signature has 0 bytes, and this key's have 256"),
        ("yes", "writes more than"),
        ("cat", "not made by this key"),
        ("openssl dgst -sha256 -sign key", "not as raw RSA"),
        ("openssl dgst -sha256 -sign other", "the signature has 512 bytes"),
    ] {
        folder.program("helper", script);
        folder.fails(1, &format!("{WITH_HELPER} ./helper -o out"), message);
    }
    folder.fails(1, &format!("{WITH_HELPER} ./missing -o out"), "./missing is not there");
}
