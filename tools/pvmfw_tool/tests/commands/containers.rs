//! Android's containers, and kernels that have more behind their end.

use avb::sign::{Builder, SigningKey, append_footer};
use avb::{HashAlgorithm, HashTree};
use serde_json::{Value, json};
use test_support::{DESCRIPTORS_2048, debian, filter, resign, root_overlay, vector};

use crate::concerns::{assert_refuses, assert_warns, assert_warns_and_refuses};
use crate::folder::{self, Folder, PACK, SIGN, Without};
use crate::hazards::{UPDATABLE, check, packed};

/// Gives the file `name` a footer for `partition`, as avbtool does, signed with the folder's key.
pub fn add_footer(folder: &Folder, name: &str, partition: &str, more: impl FnOnce(&mut Builder)) {
    let (mut image, mut builder) = (folder.read(name), Builder::new(HashAlgorithm::Sha256));
    more(builder.hash(partition, b"salt", &image));
    let key = SigningKey::parse(&folder.read("key")).unwrap();
    append_footer(&mut image, &builder.sign(&key).unwrap());
    folder.write(name, &image);
}

#[track_caller]
pub fn assert_has(value: &Value, text: &str) {
    assert!(value.to_string().contains(text), "{value:#}");
}

#[test]
fn the_kernel_of_a_boot_image_signs_as_the_plain_one_does() {
    let folder = packed();
    let expected = folder.make(SIGN);
    folder.shell("gzip -k kernel");
    for version in 0..=3 {
        let tree = if version == 2 { "--dtb dtbo" } else { "" };
        folder.shell(&format!(
            "mkbootimg --header_version {version} --kernel kernel.gz {tree} -o boot"
        ));
        let refused = (version == 2).then_some("input-left-out: not its device tree");
        let facts =
            assert_refuses(&folder, "sign --key key --kernel boot -o out", refused.as_slice());
        assert_eq!(facts["unpacked"], json!(["boot image", "gzip"]), "{facts}");
        assert!(folder.read("out") == expected, "{version}");
    }
    folder.shell(
        "mkbootimg --header_version 3 --kernel kernel --ramdisk initrd --cmdline ro -o boot",
    );
    let left = "input-left-out: not its ramdisk (--initrd) or its command line (--cmdline)";
    assert_refuses(&folder, "sign --key key --kernel boot -o out", &[left]);
    folder.fails(
        1,
        "sign --key key --kernel boot --allow input-left-out -o boot",
        "would replace boot",
    );
    let facts = folder.json("inspect boot");
    assert_eq!(facts["kernel"]["content"], "unsigned arm64 kernel");
    assert_eq!([&facts["ramdisk"]["size"], &facts["command_line"]], [&json!(9), &json!("ro")]);

    folder.shell(
        "mkbootimg --header_version 3 --kernel /dev/null --ramdisk initrd -o init_boot; head -c 5000 boot >cut",
    );
    folder.fails(1, "sign --key key --kernel init_boot -o out", "without a kernel");
    folder.fails(1, "sign --key key --kernel cut -o out", "it is cut short");
}

#[test]
fn check_does_not_predict_a_boot_of_what_cannot_run() {
    let folder = packed();
    for (make, what) in [
        ("mkbootimg --header_version 3 --kernel kernel -o guest", "an Android boot image"),
        ("gzip <kernel >guest", "compressed with gzip"),
        ("seq 100 >guest", "text"),
        ("head -c 64 kernel >guest", "cut short"),
    ] {
        folder.shell(make);
        add_footer(&folder, "guest", "boot", |_| {});
        let refused = format!("cannot-run: is signed, but cannot run: it is {what}");
        assert_eq!(assert_refuses(&folder, &check(""), &[&refused])["cannot_run"], true);
        assert!(!folder.run(&check("--allow cannot-run")).contains("would boot"));
    }
}

#[test]
fn a_guest_without_a_header_is_allowed_with_a_warning() {
    let folder = packed();
    folder.write("kernel", &vector("guest/kernel-unsigned.bin")[64..]);
    assert_warns(
        &folder,
        &format!("{SIGN} {UPDATABLE} -o guest"),
        &["unusual-input: no arm64 Image header"],
    );
    assert_warns(&folder, &check(""), &["unusual-input: no arm64 Image header"]);
    assert_eq!(folder.json(&check(""))["cannot_run"], false);
}

#[test]
fn a_linux_that_is_cut_short_is_refused() {
    let folder = packed();
    let image =
        std::fs::read(debian(&["linux-image-cloud-arm64", "trixie"]).join("Image")).unwrap();
    // Without its EFI header, only the branch to its entry tells.
    let plain = [&[0x1f, 0x20, 0x03, 0xd5], &image[4..]].concat();
    for cut in [&image[..4096], &image[..image.len() - 4096], &plain[..image.len() / 4]] {
        folder.write("kernel", cut);
        let message = format!("it is cut short: it has {} bytes", cut.len());
        folder.fails(1, &format!("{SIGN} -o out"), &message);
        folder.fails(1, "inspect kernel", &message);
    }
}

#[test]
fn a_footer_before_padding_is_found() {
    let folder = packed();
    let signed = folder.make(&format!("{SIGN} --rollback-index 7"));
    let plain = folder.without("out").make(SIGN);
    let way_out = format!("cut them off with `truncate -s {}`", signed.len());
    for (rest, left) in [(&[0; 70_000][..], 0), (&[0xff; 4096], 0), (b"\n", 1)] {
        folder.write("guest", &[&signed, rest].concat());
        assert_has(&folder.json(&check(""))["fix"], &way_out);
        folder.fails(1, "measure --kernel guest", &way_out);
        let facts = folder.json("inspect guest");
        assert!(facts["kind"] == "signed guest" && facts["rollback_index"] == 7, "{facts}");
        assert_has(&facts["error"], &way_out);

        let (again, stray) = ("sign --key key --kernel guest -o out", "input-left-out: 1 bytes");
        let keep = format!("{again} --keep");
        assert_refuses(folder.without("out"), &keep, &[stray][..left]);
        assert!(folder.read("out") == signed);
        let again = format!("{again} --allow input-left-out");
        let dropped = ["drops-setting: rollback index 7"];
        assert_warns_and_refuses(folder.without("out"), &again, &[stray][..left], &dropped);
        assert!(folder.read("out") == plain);
    }
    // A kernel may have a signed file inside.
    folder.write("kernel", &[&folder.read("kernel")[..], &signed, b"more"].concat());
    assert!(folder.make(SIGN).starts_with(&folder.read("kernel")));
}

#[test]
fn bytes_that_the_descriptor_does_not_cover_are_a_warning_and_are_not_signed_away() {
    let folder = packed();
    let signed = folder.make(&format!("{SIGN} {UPDATABLE}"));
    let (size, vbmeta) =
        (folder.read("kernel").len(), avb::Footer::parse(&signed).unwrap().vbmeta());
    let mut grown = [&signed[..size], &[b'Z'; 8192]].concat();
    append_footer(&mut grown, vbmeta);
    folder.write("guest", &grown);
    let warning =
        format!("unsigned-bytes: 8192 bytes behind the kernel's first {size} are unsigned");
    assert_warns(&folder, &check(""), &[&warning]);
    assert_warns(&folder, "inspect guest", &[&warning]);
    let both = format!("`head -c {}`, and otherwise that of `head -c {size}`", size + 8192);
    folder.fails(1, "sign --key key --kernel guest -o out", &both);

    let mut patched = signed;
    patched[size..][..5].copy_from_slice(b"patch");
    folder.write("guest", &patched);
    assert_warns(&folder, &check(""), &["unsigned-bytes: 5 bytes behind the kernel's first"]);
    let again = "sign --key key --kernel guest --keep -o out";
    assert_refuses(&folder, again, &["input-left-out: 5 bytes that its old"]);
}

/// A dtbo table of version 1, whose entries have these compressions.
fn table(entries: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let (count, mut offset) = (entries.len() as u32, 32 + 32 * entries.len() as u32);
    let size = offset + entries.iter().map(|it| it.1.len() as u32).sum::<u32>();
    let mut words = vec![0xd7b7_ab1e, size, 32, 32, count, 32, 2048, 1];
    for (board, (compression, bytes)) in (10..).zip(entries) {
        words.extend([bytes.len() as u32, offset, board, 0, *compression, 0, 0, 0]);
        offset += bytes.len() as u32;
    }
    let bodies = entries.iter().flat_map(|it| it.1.iter().copied());
    words.into_iter().flat_map(u32::to_be_bytes).chain(bodies).collect()
}

#[test]
fn an_entry_of_a_dtbo_table_packs_as_its_own_file_does() {
    let folder = packed();
    let overlay = folder.read("dtbo");
    let expected = folder.make(&format!("{PACK} --vm-dtbo dtbo"));
    let gzip = filter(&["gzip", "-nc"], &overlay);
    // zlib has the same deflate data as gzip, between another header and another checksum.
    let (a, b) = overlay
        .iter()
        .fold((1, 0), |(a, b), &it| ((a + u32::from(it)) % 65521, (a + b + u32::from(it)) % 65521));
    let zlib = [&[0x78, 0x9c], &gzip[10..gzip.len() - 8], &(b << 16 | a).to_be_bytes()].concat();
    let lz4 = filter(&["lz4", "-lc"], &overlay);
    folder.write(
        "table",
        &table(&[
            (0, root_overlay("other;")),
            (0, overlay.clone()),
            (1, zlib),
            (2, gzip),
            (3, lz4),
        ]),
    );
    folder.write("single", &table(&[(0, overlay)]));
    folder.shell("cp single dump && truncate -s 24M dump");
    for name in ["table:1", "table:2", "table:3", "table:4", "single", "single:0", "dump"] {
        assert!(folder.make(&format!("{PACK} --vm-dtbo {name}")) == expected, "{name}");
    }
    for name in ["table", "table:5"] {
        let call = format!("{PACK} --vm-dtbo {name} -o out");
        folder.fails(
            1,
            &call,
            "it has 5 entries in its dtbo table; name one, as table:0 to table:4",
        );
    }
    folder.fails(1, &format!("{PACK} --vm-dtbo table:1 -o table"), "would replace");
    folder.fails(1, "overlay single dtbo -o single", "would replace");

    let facts = folder.json("inspect table");
    assert_eq!([&facts["count"], &facts["entries"][4]["board_id"]], [5, 14], "{facts}");
    assert_eq!(facts["entries"][2]["root"], folder.json("inspect dtbo")["root"]);
    assert_eq!(folder.json("inspect table:3"), folder.json("inspect dtbo"));
}

#[test]
fn the_chain_in_a_certificate_request_is_read_however_it_is_spelled() {
    let folder = folder::new();
    let chain = folder.make("bcc export bcc");
    let (certificates, signed) = (b"\xa1\x61x\x81\x42\x01\x02", b"\x84\x40\xa0\x40\x40");
    let length = (chain.len() as u16).to_be_bytes();
    for request in [
        [b"\x84\x01\xa0", &chain[..], signed].concat(),
        [&b"\x85\x01"[..], certificates, &chain, signed, b"\xa0"].concat(),
        [&b"\x82\x59"[..], &length, &chain, b"\x41\x00"].concat(),
    ] {
        folder.write("request", &request);
        folder.shell(
            r#"base64 request >wrapped && sed 's/$/\r/' wrapped >crlf && od -An -v -tx1 request >hex
            basenc --base64url -w0 request | tr -d = >url
            printf '{"csr":"%s","name":"default"}\n' "$(base64 -w0 request)" >json && cat json json >lines"#,
        );
        for name in ["request", "wrapped", "crlf", "hex", "url", "json", "lines:1"] {
            assert_eq!(folder.make(&format!("bcc export {name}")), chain, "{name}");
            assert_eq!(folder.json(&format!("inspect {name}"))["kind"], "certificate request");
        }
    }
    assert!(folder.run("bcc verify wrapped").contains("the rest is not checked"));
    folder.fails(1, "bcc verify lines", "it has 2 certificate requests; name one, as lines:0");
    folder.fails(1, "pack --avb-key key --bcc json -o out", "no command can get the secrets");

    let mut forged = folder.read("request");
    forged[chain.len()] ^= 1;
    folder.write("forged", &forged);
    folder.fails(1, "bcc verify forged", "the signature does not verify");
    folder.write("old", b"\x84\x82\xa0\xa0\x41\x00\x80\x80");
    folder.fails(1, "bcc verify old", "whose chain is encrypted");
}

#[test]
fn a_firmware_gives_the_key_that_it_trusts_and_no_partition_gives_its_signer_s() {
    let folder = packed().allowing("published-key");
    folder.write("oem", &vector("keys/rsa4096.pem"));
    folder.run(
        "firmware --avb-key key --partition-image --key oem --partition-size 0x400000 -o stock",
    );
    for flags in ["--avb-key stock", "--avb-key image", "--firmware stock"] {
        assert!(folder.make(&format!("pack {flags} --bcc bcc")) == folder.read("image"), "{flags}");
    }
    folder.fails(1, "pack --firmware stock --bcc bcc -o stock", "would replace");
    // The authority of a stage is whoever signed it.
    let extend = "bcc extend bcc --name pvmfw --code stock --authority";
    assert_eq!(folder.make(&format!("{extend} stock")), folder.make(&format!("{extend} oem")));

    folder.write("foreign", &[1; 5000]);
    for (name, kernel) in [("pvmfw", "foreign"), ("boot", "kernel")] {
        folder.shell(&format!("mkbootimg --header_version 3 --kernel {kernel} -o partition"));
        add_footer(&folder, "partition", name, |_| {});
        let message = format!("it is the signed partition {name}, not a guest");
        folder.fails(1, "firmware --avb-key partition -o out", &message);
    }
}

#[test]
fn inspect_names_a_partition_and_gives_every_field_of_its_descriptors() {
    let folder = folder::new();
    folder.write("dtbo", &[0; 4096]);
    let other = vector("keys/rsa4096.avbpubkey");
    add_footer(&folder, "dtbo", "dtbo", |builder| {
        builder.hash_tree(&HashTree::new("system", 8192, 12288..16384, &[0xab; 32]));
        builder.chain("vendor", 3, &other).command_line("ro").property("a", b"b");
    });
    // Makes the digest's algorithm one that the firmware lacks, and gives the tree error correction.
    let mut image = folder.read("dtbo");
    let size = avb::Footer::parse(&image).unwrap().vbmeta().len();
    let descriptors = &mut image[4096 + DESCRIPTORS_2048..];
    descriptors[24..30].copy_from_slice(b"sha1\0\0");
    (descriptors[176 + 55], descriptors[176 + 63], descriptors[176 + 71]) = (2, 5, 7);
    resign(&mut image[4096..][..size], |_| {});
    folder.write("edited", &image);

    assert_eq!(folder.json("inspect dtbo")["kind"], "dtbo partition");
    let mut facts = folder.json("inspect edited");
    assert!(facts["error"].is_null() && facts["kind"] == "dtbo partition", "{facts}");
    facts["descriptors"][0]["digest"].take();
    let expected = json!([
        { "kind": "hash", "name": "dtbo", "size": 4096, "algorithm": "sha1", "salt": "73616c74", "digest": null, "flags": 0 },
        {
            "kind": "hash tree", "name": "system", "size": 8192, "version": 1, "tree_offset": 12288,
            "tree_size": 4096, "data_block_size": 4096, "hash_block_size": 4096, "fec_roots": 2,
            "fec_offset": 5, "fec_size": 7, "algorithm": "sha256", "salt": "",
            "root_digest": "ab".repeat(32), "flags": 0,
        },
        { "kind": "chain", "name": "vendor", "rollback_location": 3, "key": "6b517762f006cac5", "flags": 0 },
        { "kind": "command line", "text": "ro", "flags": 0 },
        { "kind": "property", "key": "a", "value": "b" },
    ]);
    assert_eq!(facts["descriptors"], expected);

    folder.shell("printf x | dd of=dtbo conv=notrunc");
    folder.fails(1, "inspect dtbo", "it does not match its digest");
}
