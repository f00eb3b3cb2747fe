//! Signing.

use std::fs;

use avb::{Descriptor, Footer, PublicKey, Unverified};
use serde_json::json;
use test_support::{filter, vector};

use crate::folder::{self, PACK, SIGN};

#[test]
fn sign_writes_each_flag_into_the_vbmeta() {
    let folder = folder::new();
    let flags = "--initrd initrd --debuggable --rollback-index 0x10 --name vm --prop a:b:c --cmdline ro --hash sha512 --salt 0102";
    let signed = folder.make(&format!("{SIGN} {flags}"));
    assert!(signed.starts_with(&folder.read("kernel")));
    let key = vector("keys/rsa2048.avbpubkey");
    let vbmeta = Unverified::parse(Footer::parse(&signed).unwrap().vbmeta()).unwrap();
    let vbmeta = vbmeta.verify(PublicKey::parse(&key).unwrap()).unwrap();
    assert_eq!(vbmeta.rollback_index(), 16);

    let digest = |name| {
        filter(
            &["openssl", "dgst", "-sha512", "-binary"],
            &[&[1, 2], &folder.read(name)[..]].concat(),
        )
    };
    let pair = |descriptor| match descriptor {
        Ok(Descriptor::Hash(hash)) => (hash.partition, hash.digest),
        Ok(Descriptor::Property(property)) => (property.key, property.value),
        Ok(Descriptor::CommandLine(line)) => (&b"cmdline"[..], line.text.as_bytes()),
        other => panic!("{other:?}"),
    };
    let expected: [(&[u8], &[u8]); 5] = [
        (b"boot", &digest("kernel")),
        (b"initrd_debug", &digest("initrd")),
        (b"com.android.virt.name", b"vm"),
        (b"a", b"b:c"),
        (b"cmdline", b"ro"),
    ];
    assert_eq!(vbmeta.descriptors().map(pair).collect::<Vec<_>>(), expected);
}

#[test]
fn sign_refuses_what_could_not_boot() {
    let folder = folder::new();
    folder.write("empty", b"");
    folder.write("public", &vector("keys/rsa2048.avbpubkey"));
    for (flags, message) in [
        ("--key key --kernel empty", "kernel empty: it is empty"),
        ("--key key --kernel /bin/sh", "an ELF file"),
        ("--key key --kernel missing", "kernel missing: No such file"),
        ("--key key --kernel .", "Is a directory"),
        ("--key key --kernel kernel --initrd empty", "the initrd is empty"),
        ("--key public --kernel kernel", "signing needs the private one"),
        ("--key kernel --kernel kernel", "not an RSA key"),
        ("--key /dev/zero --kernel kernel", "larger than the limit of 1 MiB"),
        ("--key key --kernel kernel --prop com.android.virt.cap:magic", "unknown capability"),
        ("--key key --kernel kernel --name a --prop com.android.virt.name:b", "is there twice"),
    ] {
        folder.fails(1, &format!("sign {flags} -o out"), message);
    }
    fs::File::create(folder.0.path().join("huge")).unwrap().set_len(1 << 40).unwrap();
    folder.fails(1, &format!("{SIGN} --initrd huge -o out"), "larger than the limit of 2048 MiB");
}

/// A guest's measurement comes from these bytes, so they must not drift between releases.
#[test]
fn signing_is_repeatable_and_replaces_an_old_signature() {
    let folder = folder::new();
    let sign = format!("{SIGN} --initrd initrd --console full");
    let signed = folder.make(&sign);
    assert!(signed == vector("frozen/signed-1.img"));
    folder.write("kernel", &vector("guest/properties.img"));
    let text = folder.run(&format!("{sign} --allow drops-setting -o kernel"));
    assert!(text.contains("was signed already") && folder.read("kernel") == signed);
}

#[test]
fn one_kernel_covers_a_normal_and_a_debug_initrd() {
    let folder = folder::new();
    folder.write("debug", b"a debug initrd");
    folder.run(&format!("{SIGN} --initrd initrd --debug-initrd debug -o guest"));
    folder.run(&format!("{PACK} -o image"));
    for (initrd, debuggable) in
        [("initrd", json!(false)), ("debug", json!(true)), ("bcc", json!(null))]
    {
        let facts = folder.json(&format!("check --image image --kernel guest --initrd {initrd}"));
        assert_eq!(facts["debuggable"], debuggable);
    }
    folder.fails(1, &format!("{SIGN} --initrd initrd --debug-initrd initrd -o out"), "the same");
}

/// The limit counts the heap and every other private mapping.
#[test]
fn a_large_initrd_is_signed_and_checked_in_little_memory() {
    let folder = folder::with_own_key();
    folder.run(&format!("{PACK} -o image"));
    let report = folder.shell(&format!(
        "truncate -s 1G large; ulimit -d 32768
        pvmfw-tool {SIGN} --initrd large -o guest
        pvmfw-tool check --image image --kernel guest --initrd large"
    ));
    assert!(report.ends_with(b"the guest would boot\n"));
}
