//! The commands that make and read files. Those that start a VM are in `crosvm_tests`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Output};

use avb::{Descriptor, Footer, PublicKey, Unverified};
use bcc_handover::{Algorithm, Handover, Mode, Stage};
use config_header::{Config, Entry, ReservedBlob, RollbackPolicy, Version};
use pvmfw_core::{Platform, Slot};
use test_support::{decompile, dtc, filter, root_overlay, vector};

/// A working folder with a key, a kernel, an initrd, a handover and an overlay in it.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("key", &vector("keys/rsa2048.pem"));
        folder.write("kernel", &vector("guest/kernel-unsigned.bin"));
        folder.write("initrd", b"an initrd");
        folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
        folder.write("dtbo", &root_overlay("extra;"));
        folder
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.0.path().join(name)).unwrap().permissions().mode() & 0o777
    }

    fn call(&self, arguments: &str) -> Output {
        let mut tool = Command::new(env!("CARGO_BIN_EXE_pvmfw-tool"));
        // The folder comes first on the PATH, so that a test can stand in for a VMM.
        tool.env("PATH", format!("{}:/usr/bin:/bin", self.0.path().display()));
        tool.current_dir(&self.0).args(arguments.split(' ')).output().unwrap()
    }

    /// Standard output, then standard error.
    #[track_caller]
    fn run(&self, arguments: &str) -> String {
        let output = self.call(arguments);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{text}");
        text
    }

    #[track_caller]
    fn make(&self, arguments: &str) -> Vec<u8> {
        self.run(&format!("{arguments} -o out"));
        self.read("out")
    }

    /// Demands this status and message, and that no file changes.
    #[track_caller]
    fn fails(&self, status: i32, arguments: &str, message: &str) {
        let contents = || {
            let paths = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().path());
            paths
                .map(|path| (path.metadata().unwrap().modified().unwrap(), path))
                .collect::<std::collections::BTreeSet<_>>()
        };
        let before = contents();
        let output = self.call(arguments);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {errors}");
        assert!(
            errors.contains(message) && !errors.contains("PVM_FIRMWARE_"),
            "{arguments}: {errors}"
        );
        assert_eq!(contents(), before);
    }
}

const SIGN: &str = "sign --key key --kernel kernel";
const PACK: &str = "pack --avb-key key --bcc bcc";

fn config(image: &[u8]) -> Config<'_> {
    Config::parse(&image[Slot::binary_size(image).unwrap().next_multiple_of(4096) as usize..])
        .unwrap()
}

#[test]
fn keygen_makes_a_private_key_that_openssl_accepts_and_never_overwrites() {
    let folder = Folder::new();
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
fn sign_writes_each_flag_into_the_vbmeta() {
    let folder = Folder::new();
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

/// A guest's measurement comes from these bytes, so they must not drift between releases.
#[test]
fn signing_is_repeatable_and_replaces_an_old_signature() {
    let folder = Folder::new();
    let signed = folder.make(&format!("{SIGN} --initrd initrd"));
    assert_eq!(signed, vector("frozen/signed-1.img"));
    folder.write("kernel", &vector("guest/properties.img"));
    assert!(
        folder.run(&format!("{SIGN} --initrd initrd -o kernel")).contains("was signed already")
    );
    assert_eq!(folder.read("kernel"), signed);
}

#[test]
fn sign_refuses_what_could_not_boot() {
    let folder = Folder::new();
    folder.write("empty", b"");
    folder.write("gzip", &filter(&["gzip", "-c"], b"kernel"));
    folder.write("public", &vector("keys/rsa2048.avbpubkey"));
    for (flags, message) in [
        ("--key key --kernel empty", "kernel empty: it is empty"),
        ("--key key --kernel gzip", "compressed with gzip"),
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

#[test]
fn bcc_new_makes_a_private_and_valid_chain_of_each_kind() {
    let folder = Folder::new();
    for (flags, algorithm, mode) in [
        ("", Algorithm::Ed25519, Mode::Normal),
        (" --algorithm p256 --mode debug", Algorithm::P256, Mode::Debug),
        (" --algorithm p384", Algorithm::P384, Mode::Normal),
    ] {
        let [first, second] = [(); 2].map(|()| folder.make(&format!("bcc new{flags}")));
        let [first, second] = [&first, &second].map(|bytes| Handover::verify(bytes).unwrap());
        assert_eq!(
            (first.certificates()[0].key.algorithm(), first.certificates()[0].mode),
            (algorithm, mode)
        );
        assert!(first.cdi_seal() != second.cdi_seal() && first.root_key() != second.root_key());
        assert_eq!(folder.mode("out"), 0o600);
        assert!(folder.run("bcc verify out").contains(&format!("{mode} mode, {algorithm} key")));
    }
}

#[test]
fn bcc_verify_lists_the_chain_as_plain_text_and_without_secrets() {
    let folder = Folder::new();
    let parent = folder.read("bcc");
    let next = Handover::verify(&parent)
        .unwrap()
        .derive(&Stage::new("\x1b[2J\n\u{202e}é", 7, Mode::Debug))
        .unwrap();
    folder.write("next", &next);
    let text = folder.run("bcc verify next");
    assert!(text.contains("2: loader, version 2, normal mode, Ed25519 key "), "{text}");
    assert!(text.contains(r"3: \u{1b}[2J\n\u{202e}é, version 7, debug mode"), "{text}");
    assert!(!text.contains(&hex::encode(&next[4..12])));

    folder.write("cut", &next[..next.len() - 1]);
    folder.fails(1, "bcc verify cut", "handover cut: certificate 3: the CBOR is cut short");
}

#[test]
fn pack_is_the_firmware_then_config_data_at_the_next_page() {
    let folder = Folder::new();
    let slot = "--avb-key key --platform qemu-virt --min-rollback-index 3 --rkp-rollback-index 4";
    let binary = folder.make(&format!("firmware {slot}"));
    let key = vector("keys/rsa2048.avbpubkey");
    let mut expected = Slot::new(Platform::QemuVirt, &key);
    (expected.min_rollback_index, expected.rkp_rollback_index) = (3, Some(4));
    assert_eq!(
        (Slot::read(&binary), Slot::binary_size(&binary)),
        (Ok(expected), Ok(binary.len() as u32))
    );
    assert_eq!(binary.windows(key.len()).filter(|bytes| *bytes == key).count(), 1);

    let image = folder.make(&format!("pack {slot} --bcc bcc --dtbo dtbo"));
    assert!(image.starts_with(&binary) && image.len().is_multiple_of(4096));
    let config = config(&image);
    assert_eq!((config.version(), config.handover()), (Version::V1_0, &folder.read("bcc")[..]));
    assert_eq!(config.get(Entry::Overlay).unwrap(), folder.read("dtbo"));
    assert_eq!(folder.mode("out"), 0o600);

    let plain = folder.make(PACK);
    assert_eq!(Slot::read(&plain), Ok(Slot::new(Platform::Crosvm, &key)));
    folder.write("packed", &image);
    assert_eq!(folder.make(&format!("{PACK} --firmware packed")), plain);
}

#[test]
fn pack_picks_the_lowest_version_unless_told() {
    let folder = Folder::new();
    for (flags, minor) in [
        ("--vm-dtbo dtbo", 1),
        ("--reference-dt dtbo", 2),
        ("--reserved-memory a:b:initrd", 3),
        ("--extra-key key", 4),
        ("--config-version 1.4", 4),
    ] {
        assert_eq!(
            config(&folder.make(&format!("{PACK} {flags}"))).version(),
            Version::new(1, minor)
        );
    }
    folder.fails(
        1,
        &format!("{PACK} --vm-dtbo dtbo --config-version 1.0 -o out"),
        "needs version 1.1",
    );
}

#[test]
fn pack_refuses_what_could_not_boot() {
    let folder = Folder::new();
    folder.write("source", b"/dts-v1/;\n/ { };");
    folder.write("large", &root_overlay(&format!("a = [{}];", "00".repeat(90_000))));
    folder.write("blob", &[1; 65536]);
    let blobs = " --reserved-memory a:b:blob".repeat(27);
    for (flags, message) in [
        ("--avb-key key --bcc kernel", "handover kernel: "),
        ("--avb-key bcc --bcc bcc", "key bcc: this is not an RSA key"),
        ("--avb-key key --bcc bcc --dtbo source", "compile it with `dtc"),
        ("--avb-key key --bcc bcc --dtbo large", "more than 81920 bytes"),
        (&format!("--avb-key key --bcc bcc{blobs}"), "there is room for 2097152"),
        ("--avb-key key --bcc bcc --firmware kernel", "not a pvmfw image"),
        ("--avb-key key --bcc bcc --rollback-policy a:1:0", "an --extra-key that is not given"),
        ("--avb-key key --bcc bcc --rollback-policy a:1 --rollback-policy a:2", "two policies"),
    ] {
        folder.fails(1, &format!("pack {flags} -o out"), message);
    }
}

#[test]
fn overlay_gives_what_fdtoverlay_gives() {
    let folder = Folder::new();
    folder.write("base", &dtc("/ { a: a { }; };"));
    folder.write("first", &dtc("/plugin/; &a { b: b { x = <&a>; }; };"));
    folder.write("second", &dtc("/plugin/; &b { y = <&b>; };"));
    let ours = folder.make("overlay base first second");
    test_support::output(
        Command::new("fdtoverlay")
            .current_dir(&folder.0)
            .args("-i base -o theirs first second".split(' ')),
    );
    let sorted = |blob: &[u8]| decompile(&filter(&["dtc", "-s", "-I", "dtb", "-O", "dtb"], blob));
    assert_eq!(sorted(&ours), sorted(&folder.read("theirs")));

    folder.fails(1, "overlay base second -o out", "overlay second: the label b is not");
    assert!(folder.run("overlay base base -o out").contains("has no fragments"));
}

#[test]
fn outputs_follow_links_reach_pipes_and_never_replace_a_secret_input() {
    let folder = Folder::new();
    let signed = folder.make(SIGN);
    assert_eq!(folder.call(&format!("{SIGN} -o /dev/stdout")).stdout, signed);
    symlink("initrd", folder.0.path().join("link")).unwrap();
    folder.run(&format!("{SIGN} -o link"));
    assert_eq!(folder.read("initrd"), signed);

    folder.fails(1, &format!("{SIGN} -o ./key"), "would replace key");
    folder.fails(1, &format!("{PACK} -o bcc"), "would replace bcc");
    folder.fails(1, &format!("{SIGN} -o no/out"), "its folder does not exist");
}

#[test]
fn a_wrong_call_has_status_2() {
    let folder = Folder::new();
    let run = "run --image a --kernel b";
    for (arguments, message) in [
        ("frobnicate", "unrecognized subcommand"),
        ("keygen --bits 1024 -o out", "2048, 4096, 8192"),
        (&format!("{SIGN} --debuggable -o out"), "--initrd"),
        (&format!("{SIGN} --prop novalue -o out"), "KEY:VALUE"),
        (&format!("{SIGN} --rollback-index 18446744073709551616 -o out"), "below 2^64"),
        (&format!("{PACK} --config-version 2.0 -o out"), "1.0 to 1.4"),
        ("pack --bcc bcc -o out", "--avb-key"),
        (&format!("{run} --instance-id 0102"), "128 hex digits"),
        (&format!("{run} --protected"), "is for --vmm crosvm"),
        ("pack out kernel", "3 values required"),
        ("pack out kernel bcc --bcc bcc", "cannot be used with"),
        ("pack --firmware a --bcc bcc --platform crosvm -o out", "--avb-key"),
        ("firmware -o out", "--avb-key"),
        (&format!("{PACK} --reserved-memory a:b -o out"), "NAME:COMPATIBLE:F"),
        (&format!("{PACK} --rollback-policy a -o out"), "NAME:INDEX"),
        (&format!("{run} --cpus 0"), "1 to 512"),
    ] {
        folder.fails(2, arguments, message);
    }
}

/// `./x test-crosvm` runs the real one. This holds the reading of its status and its second UART.
#[test]
fn run_tells_crosvm_s_endings_apart() {
    let folder = Folder::new();
    folder.run(&format!("{PACK} -o image"));
    let script = r#"#!/bin/sh
        for argument; do case $argument in type=file,num=2,path=*) eval "port=${argument#*path=}";; esac; done
        . ./behaviour"#;
    folder.write("script", script.as_bytes());
    // Another process writes the program: one that we held open for writing could not be started.
    test_support::output(Command::new("install").current_dir(&folder.0).args(["script", "crosvm"]));

    let word = "PVM_FIRMWARE_INVALID_FDT";
    for (behaviour, status, message) in [
        (format!("printf {word} >$port"), 0, ""),
        (format!("printf {word} >$port; exit 32"), 1, "refused to boot: PVM_FIRMWARE_INVALID_FDT"),
        (format!("echo {word}; printf oops >$port; exit 32"), 1, "was reset"),
        ("exit 1".into(), 1, "crosvm stopped before the guest did"),
    ] {
        folder.write("behaviour", behaviour.as_bytes());
        let output = folder.call("run --vmm crosvm --image image --kernel kernel");
        assert_eq!(output.status.code(), Some(status));
        assert!(String::from_utf8(output.stderr).unwrap().contains(message), "{behaviour}");
    }
    folder.write("behaviour", b"echo $4");
    for (flag, mode) in [("", "unprotected"), (" --protected", "protected")] {
        let text = folder.run(&format!("run --vmm crosvm --image image --kernel kernel{flag}"));
        assert_eq!(text, format!("--{mode}-vm-with-firmware\n"));
    }
}

#[test]
fn pack_writes_the_records_of_entries_4_to_6() {
    let folder = Folder::new();
    folder.write("a:file", b"xyz");
    let reserved = "--reserved-memory vm:x,a:no-map:initrd --reserved-memory vm2:x,b:a:file";
    let image = folder.make(&format!(
        "{PACK} {reserved} --extra-key key --rollback-policy a:0x10:0 --rollback-policy b:forbidden"
    ));
    let blob = |entry| config(&image).get(entry).unwrap();
    let blobs = [
        ReservedBlob::new("vm", "x,a", b"an initrd", true),
        ReservedBlob::new("vm2", "x,b", b"xyz", false),
    ];
    assert_eq!(ReservedBlob::read_all(blob(Entry::ReservedMemory)).unwrap(), blobs);
    assert_eq!(
        config_header::read_keys(blob(Entry::Keys)).unwrap(),
        [vector("keys/rsa2048.avbpubkey")]
    );
    let policies =
        [RollbackPolicy::new("a", Some(16), Some(0)), RollbackPolicy::new("b", None, None)];
    assert_eq!(RollbackPolicy::read_all(blob(Entry::RollbackPolicies)).unwrap(), policies);
}

#[test]
fn pack_takes_android_s_positional_form() {
    let folder = Folder::new();
    folder.run("firmware --avb-key key --min-rollback-index 3 -o bin");
    folder.write("reference", &dtc("/ { };"));
    folder.write("vm", &root_overlay("vm;"));
    let mut flags = format!("{PACK} --min-rollback-index 3");
    let mut files = "bin bcc".to_owned();
    for (flag, file) in
        [("", ""), (" --reference-dt", " reference"), (" --vm-dtbo", " vm"), (" --dtbo", " dtbo")]
    {
        (flags, files) = (format!("{flags}{flag}{file}"), format!("{files}{file}"));
        let expected = folder.make(&flags);
        for form in ["pack ", ""] {
            folder.run(&format!("{form}android {files}"));
            assert_eq!(folder.read("android"), expected, "{form}{files}");
        }
    }
    assert!(folder.run("pack android kernel bcc").contains("not ours"));
    assert_eq!(
        Config::parse(&folder.read("android")[8192..]).unwrap().handover(),
        folder.read("bcc")
    );
}

#[test]
fn a_key_can_be_taken_from_a_guest_that_it_signed() {
    let folder = Folder::new();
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

#[test]
fn unpack_bootimg_reads_the_partition_image_and_its_footer_covers_it() {
    let folder = Folder::new();
    let binary = folder.make("firmware --avb-key key");
    let plain = folder.make("firmware --avb-key key --partition-image");
    let signed = folder.make("firmware --avb-key key --partition-image --key key --rollback-index 5 --partition-size 0x100000");
    let mut unpack = Command::new("unpack_bootimg");
    let report = test_support::output(unpack.current_dir(&folder.0).args([
        "--boot_img",
        "out",
        "--out",
        "parts",
    ]));
    assert!(String::from_utf8(report).unwrap().contains("boot image header version: 3"));
    assert_eq!(folder.read("parts/kernel"), binary);

    assert!(signed.starts_with(&plain) && signed.len() == 1 << 20);
    let vbmeta = Unverified::parse(Footer::parse(&signed).unwrap().vbmeta()).unwrap();
    let vbmeta =
        vbmeta.verify(PublicKey::parse(&vector("keys/rsa2048.avbpubkey")).unwrap()).unwrap();
    let Some(Ok(Descriptor::Hash(hash))) = vbmeta.descriptors().next() else { panic!() };
    assert_eq!(
        (hash.partition, hash.image_size, vbmeta.rollback_index()),
        (&b"pvmfw"[..], plain.len() as u64, 5)
    );
    assert!(hash.matches(&signed));
    folder.fails(
        1,
        "firmware --avb-key key --partition-image --partition-size 4096 -o x",
        "at least",
    );
    folder.fails(1, "pack x out bcc", "this is a partition image");
}

#[test]
fn instance_new_makes_a_disk_and_never_overwrites_one() {
    let folder = Folder::new();
    assert!(instance_disk::Partition::find(&mut folder.make("instance new")).unwrap().is_some());
    folder.fails(1, "instance new -o out", "never overwritten");
}
