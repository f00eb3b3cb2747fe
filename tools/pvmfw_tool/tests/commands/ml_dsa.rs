//! Guests that are signed with ML-DSA, and chains with such keys.

use pvmfw_core::{Feature, Slot};
use serde_json::json;
use test_support::{openssl_3_5, vector};

use crate::folder::{self, Folder, PACK, SIGN, Without};

const LEVELS: [(&str, &str); 2] = [("mldsa65", "ML-DSA-65"), ("mldsa87", "ML-DSA-87")];

/// A folder whose `key` is this one of the vectors, and whose `rsa` is an RSA key.
fn with_key(name: &str) -> Folder {
    let folder = folder::new();
    folder.write("key", &vector(&format!("keys/{name}.pem")));
    folder.write("rsa", &vector("keys/rsa4096.pem"));
    folder
}

#[test]
fn a_new_key_signs_a_guest_that_boots_and_is_attested() {
    for (name, shown) in LEVELS {
        let folder = folder::new();
        folder.shell("rm key");
        let made = folder.json(&format!("keygen --algorithm {name} -o key"));
        assert_eq!((&made["algorithm"], folder.mode("key")), (&json!(shown), 0o600));
        folder.run(&format!("{SIGN} --initrd initrd -o guest"));
        let packed = folder.json("pack --avb-key guest --bcc bcc -o image");
        let guest = "--kernel guest --initrd initrd";
        let checked = folder.json(&format!("check --image image {guest} --out-bcc next"));
        assert_eq!((&checked["verdict"], &packed["key"]), (&json!("boot"), &made["key"]));

        assert_eq!(folder.json("inspect key")["algorithm"], shown);
        let facts = folder.json("inspect guest");
        assert_eq!(facts["algorithm"], name.to_uppercase());
        assert_eq!((&facts["required_version"], &facts["key"]), (&json!("1.4"), &made["key"]));
        assert_eq!(folder.json("inspect image")["key"], made["key"]);

        folder.run("bcc export bcc -o device");
        folder.run(&format!("bcc verify next --root device {guest}"));
        folder.run(&format!("policy add policy --device device {guest}"));
        let authority = folder.json(&format!("measure {guest}"))["authority"].clone();
        let policy = String::from_utf8(folder.read("policy")).unwrap();
        assert!(policy.contains(authority.as_str().unwrap()), "{policy}");
    }
    folder::new().fails(2, "keygen --algorithm mldsa65 --bits 2048 -o new", "--bits is for");
}

#[test]
fn sign_writes_the_frozen_guests_which_get_the_secret_of_the_rsa_key_before() {
    for (name, _) in LEVELS {
        let folder = with_key(name);
        let guest = folder
            .make(&format!("{SIGN} --console full --updatable --name web --rollback-index 2"));
        assert!(guest == vector(&format!("frozen/{name}-1.img")));
        folder.run(&format!("{PACK} --retired-key rsa -o image"));
        let id = hex::encode(Vec::from_iter(0..64));
        folder.run(&format!("check --image image --kernel out --instance-id {id} --out-bcc next"));
        assert!(folder.read("next") == vector(&format!("frozen/{name}-1.next.bcc")));
    }
}

#[test]
fn such_a_key_may_be_an_extra_one_or_be_retired() {
    let folder = with_key("mldsa87");
    folder.run(&format!("{SIGN} -o guest"));
    for (flags, code) in [
        ("", json!("key-untrusted")),
        (" --extra-key key", json!(null)),
        (" --retired-key key", json!("key-retired")),
    ] {
        folder.without("image").run(&format!("pack --avb-key rsa{flags} --bcc bcc -o image"));
        assert_eq!(folder.json("check --image image --kernel guest")["code"], code);
    }
}

#[test]
fn a_helper_signs_the_message_itself() {
    let (folder, openssl) = (with_key("mldsa65"), openssl_3_5());
    folder.shell(&format!("'{openssl}' pkey -in key -pubout -out public"));
    let sign = format!("'{openssl}' pkeyutl -sign -inkey key -pkeyopt deterministic:1 -in");
    folder.program("piped", &format!("echo \"$@\" > called; cat > message; {sign} message"));
    folder.program("filed", &format!("{sign} $3 > answer; cp answer $3"));
    folder.program("hashing", &format!("sha256sum > message; {sign} message"));
    let (expected, call) =
        (folder.make(SIGN), "sign --key public --kernel kernel --signing-helper");
    for helper in [" ./piped", "-with-files ./filed"] {
        assert!(folder.make(&format!("{call}{helper}")) == expected);
    }
    assert_eq!(folder.read("called"), b"MLDSA65 public\n");
    let facts = folder.json(&format!("{call} ./hashing -o wrong"));
    assert!(facts["error"].as_str().unwrap().contains("not as pure ML-DSA"), "{facts}");
}

#[test]
fn an_older_firmware_is_never_given_such_a_key() {
    let (folder, message) =
        (with_key("mldsa65"), "ML-DSA-65, and this older firmware verifies only RSA");
    folder.run(&format!("{SIGN} -o guest"));
    for name in ["image-1.0", "slot-2"] {
        let mut old = vector(&format!("frozen/{name}.img"));
        assert_eq!(Slot::has_feature(&old, Feature::MlDsa), Ok(false));
        folder.write("old", &old);
        for flags in ["--avb-key key", "--extra-key key"] {
            folder.fails(1, &format!("pack --firmware old {flags} --bcc bcc -o out"), message);
        }
        // As a step that signs a release would put it there.
        let key = vector("keys/mldsa65.avbpubkey");
        Slot::new(pvmfw_core::Platform::Crosvm, &key).write(&mut old).unwrap();
        folder.write("old", &old);
        folder.fails(1, "check --image old --kernel guest", message);
        folder.fails(1, "pack --firmware old --bcc bcc -o out", message);
    }
}

#[test]
fn a_chain_with_such_keys_is_verified_and_not_packed() {
    let folder = folder::new();
    for (name, place) in [
        ("mldsa65-normal", "root key"),
        ("mldsa87-normal.next", "root key"),
        ("mldsa-inside", "certificate 1"),
    ] {
        folder.write("bcc", &vector(&format!("dice/{name}.bcc")));
        folder.run("bcc export bcc -o chain");
        folder.run("bcc export bcc --root -o root");
        assert!(folder.run("bcc verify chain --root root").contains("ML-DSA-"));
        assert!(folder.run("inspect bcc").contains("ML-DSA-"));
        let message =
            format!("the firmware would refuse this: handover: {place}: the key is ML-DSA");
        folder.fails(1, &format!("{PACK} -o image"), &message);

        let mut chain = folder.read("chain");
        *chain.iter_mut().nth_back(500).unwrap() ^= 1;
        folder.write("forged", &chain);
        folder.fails(1, "bcc verify forged", "signature does not verify");
    }
}
