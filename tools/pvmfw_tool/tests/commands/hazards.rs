//! Each warning of what boots but is not safe comes when it applies, and only then.

use std::os::unix::fs::symlink;

use file_formats::initramfs;
use test_support::{debian, vector};

use crate::folder::{self, Folder, PACK, SIGN};

pub const UPDATABLE: &str = "--updatable --name web --rollback-index 2";
/// The strings of a kernel that can do DMA in a protected VM.
pub const ABLE: &str = "\0restricted-dma-pool\0drivers/virt/coco/pkvm-guest/arm-pkvm-guest.c\0";
/// Stands for the init of the last release.
pub const OLD_INIT: &[u8] = b"there is no =; sign with --rootfs";

pub fn check(flags: &str) -> String {
    let check = format!("check --image image --kernel guest --instance-id {}", "11".repeat(64));
    format!("{check} {flags}").trim_end().into()
}

/// Demands exactly one warning for each of these texts, in their order.
#[track_caller]
pub fn assert_warns(folder: &Folder, arguments: &str, texts: &[&str]) {
    let facts = folder.json(arguments);
    let warnings = facts["warnings"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    // These come with the frozen vectors, and count only where a test asks for them.
    let is_noise = |it: &&str| {
        ["another build", "published test key"]
            .iter()
            .any(|noise| it.contains(noise) && !texts.iter().any(|text| text.contains(noise)))
    };
    let warnings: Vec<_> = warnings.filter(|it| !is_noise(it)).collect();
    assert!(facts["error"].is_null() && warnings.len() == texts.len(), "{arguments}: {facts:#}");
    assert!(warnings.iter().zip(texts).all(|(all, text)| all.contains(text)), "{warnings:#?}");
}

/// Demands the same warnings of `sign` and of `check`.
#[track_caller]
fn assert_both_warn(folder: &Folder, sign: &str, check_flags: &str, texts: &[&str]) {
    assert_warns(folder, &format!("{SIGN} {UPDATABLE} {sign} -o guest"), texts);
    assert_warns(folder, &check(check_flags), texts);
}

pub fn packed() -> Folder {
    let folder = folder::with_own_key();
    assert_warns(&folder, &format!("{PACK} -o image"), &[]);
    folder
}

/// Makes the sample kernel one that holds this text.
pub fn kernel_with(folder: &Folder, text: &str) {
    folder.write("kernel", &[&vector("guest/kernel-unsigned.bin"), text.as_bytes()].concat());
}

#[test]
fn a_console_that_the_host_can_type_into_is_a_warning() {
    let (folder, initrd) = (packed(), "--initrd initrd");
    assert_both_warn(&folder, initrd, initrd, &["--console log or --console none"]);
    for flag in ["--console log", "--console none", "--debuggable"] {
        assert_both_warn(&folder, &format!("{initrd} {flag}"), initrd, &[]);
    }
    assert_both_warn(&folder, "--cmdline ro", "", &[]);
    let both = format!("{SIGN} {initrd} --debug-initrd debug -o guest");
    folder.write("debug", b"a debug initrd");
    assert_warns(&folder, &both, &["--console log"]);
    let futile = format!("{SIGN} {initrd} --debuggable --console none -o guest");
    assert_warns(&folder, &futile, &["--console has no effect"]);

    let no_names = "initcall_blacklist requires CONFIG_KALLSYMS\0";
    for (text, expected) in [
        (format!("{no_names}virtio_console\0"), &["cannot turn off"][..]),
        (no_names.into(), &[]),
        ("virtio_console\0".into(), &[]),
    ] {
        kernel_with(&folder, &text);
        assert_both_warn(&folder, "--console log", "", expected);
    }
}

#[test]
fn a_signed_line_without_room_for_panic_boots_with_a_warning() {
    let folder = packed();
    for (start, size, expected) in
        [("a", 2038, &[][..]), ("a", 2039, &["no room for panic=-1"]), ("panic=1", 2047, &[])]
    {
        assert_both_warn(&folder, &format!("--cmdline {start:1<size$}"), "", expected);
    }
}

#[test]
fn a_root_that_does_not_fail_closed_is_a_warning() {
    let folder = packed();
    let linux = debian(&["linux-image-cloud-arm64", "bookworm"]);
    symlink(linux, folder.0.path().join("linux")).unwrap();
    folder.shell(
        "truncate -s 1M root && cp -rs \"$PWD\"/linux/lib/modules/* bare && rm $(find bare -name raid1.ko)
        for release in 6.12.0 7.0 6.11.9 unnamed; do
            mkdir $release && printf '%s.ko\n' virtio_pci virtio_blk dm-verity >$release/modules.builtin
        done",
    );
    let open = "the host can make a read fail";
    for (modules, expected) in [
        ("6.12.0", &[][..]),
        ("7.0", &[]),
        ("6.11.9", &[open]),
        ("unnamed", &["if this kernel is older than 6.12"]),
        ("bare", &[open]),
        ("linux", &[]),
    ] {
        assert_warns(&folder, &format!("initramfs --modules {modules} -o {modules}.img"), expected);
    }

    folder.write("old.img", &initramfs::build(Some(OLD_INIT), &[]).unwrap());
    let debian = String::from_utf8(folder.shell("printf %s $(ls linux/lib/modules)")).unwrap();
    for (release, initrd, expected) in [
        (&*debian, "linux.img", &[][..]),
        (&debian, "bare.img", &[open]),
        ("6.12.0", "6.12.0.img", &[]),
        ("6.12.117", "old.img", &["from an older pvmfw-tool"]),
        ("6.12.117", "initrd", &["Unless it gives dm-verity panic_on_corruption"]),
    ] {
        kernel_with(&folder, &format!("Linux version %s\0Linux version {release} {ABLE}"));
        let sign = format!("--initrd {initrd} --console none --rootfs root --out-rootfs disk");
        assert_both_warn(&folder, &sign, &format!("--initrd {initrd} --disk disk"), expected);
    }
}

#[test]
fn check_names_what_an_older_firmware_lacks() {
    let folder = folder::new();
    folder.write("old", &vector("frozen/image-1.0.img"));
    folder.run(&format!("{PACK} --firmware old -o image"));
    let (console, panic, entropy) = ("not know --console", "leave out panic=-1", "the entropy");
    let pages = "use the image's pages as RAM";
    for (flags, expected) in [
        ("--console log", &[console, panic, entropy, pages][..]),
        ("--console none --cmdline panic=1", &[console, entropy, pages]),
        ("--debuggable", &[]),
    ] {
        folder.run(&format!("{SIGN} {UPDATABLE} --initrd initrd {flags} -o guest"));
        assert_warns(&folder, &check("--initrd initrd"), expected);
    }
}

#[test]
fn a_pin_that_changes_or_shares_a_secret_is_a_warning() {
    let folder = folder::new();
    folder.run("keygen --bits 2048 -o extra");
    let pack = |policies: &str| {
        let flags: String =
            policies.split(' ').map(|it| format!(" --rollback-policy {it}")).collect();
        format!("{PACK} --extra-key extra{flags} -o image")
    };
    let (unmeasured, shared) = ("extra keys, rollback policies", "names web, toy share one");
    let both = format!("{} --rkp-rollback-index 2", pack("rkp_vm:1"));
    assert_warns(&folder, &both, &[unmeasured, "rkp_vm has no effect"]);
    let policies = pack("web:2 db:1:0 old:forbidden rkp_vm:1");
    assert_warns(&folder, &policies, &[unmeasured, "rkp_vm counts only while"]);
    folder.run(&format!("{SIGN} --name web --rollback-index 2 -o guest"));
    assert_warns(&folder, &check(""), &[]);
    assert_warns(&folder, &pack("web:2 db:1:0 toy:7"), &[unmeasured, shared]);
    assert_warns(&folder, &check(""), &[shared]);
    folder.run(&format!("{SIGN} {UPDATABLE} -o guest"));
    assert_warns(&folder, &check(""), &["takes the place of --updatable", shared]);
    for flags in ["--name rkp_vm", "--name a --prop com.android.virt.cap:remote_attest"] {
        assert_warns(&folder, &format!("{SIGN} --updatable {flags} -o out"), &["is the RKP VM"]);
    }
}

#[test]
fn a_reserved_blob_that_goes_astray_is_a_warning() {
    let folder = folder::new();
    folder.run("keygen --bits 2048 -o extra");
    let pack = format!("{PACK} --reserved-memory web:x,key:initrd -o image");
    assert_warns(&folder, &pack, &["every guest of that name, and so to the host of a debuggable"]);
    let any_key = ["extra keys", "whichever trusted key signed it"];
    assert_warns(&folder, &format!("{pack} --extra-key extra"), &any_key);
    for (flags, expected) in [
        ("key --name web --console log", &[][..]),
        ("key --name web --debuggable", &["its host can read the reserved blob for web"]),
        ("key --name db --debuggable", &[]),
        ("extra --name web --console log", &["an extra key signed this guest"]),
    ] {
        folder.run(&format!(
            "sign --kernel kernel --initrd initrd --updatable -o guest --key {flags}"
        ));
        assert_warns(&folder, &check("--initrd initrd"), expected);
    }
}

#[test]
fn a_fresh_secret_that_the_host_can_make_last_is_a_warning() {
    let folder = packed();
    folder.run(&format!("{SIGN} -o guest"));
    assert_warns(&folder, &check(""), &["only while the host adds no instance disk"]);
    folder.run("instance new -o disk");
    assert_warns(&folder, &check("--disk disk"), &[]);
}

#[test]
fn what_attestation_does_not_cover_is_a_warning() {
    let folder = packed();
    let pack = format!("{PACK} --dtbo dtbo --min-rollback-index 1 -o image");
    assert_warns(&folder, &pack, &["does not cover this image's overlay, rollback indexes"]);
    for (flags, expected) in [(UPDATABLE, &["does not cover --updatable"][..]), ("--name a", &[])] {
        folder.run(&format!("{SIGN} {flags} -o guest"));
        assert_warns(&folder, "measure --kernel guest", expected);
    }
}
