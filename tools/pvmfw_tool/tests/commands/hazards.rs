//! What boots but is not safe is refused, and nothing else is. A danger of Linux's is only a warning
//! for a guest that is not known to be Linux.

use std::os::unix::fs::symlink;

use file_formats::initramfs;
use file_formats::linux::Banner;
use test_support::{debian, vector};

use crate::concerns::{assert_refuses, assert_warns, assert_warns_and_refuses};
use crate::folder::{self, Folder, PACK, SIGN, Without};

pub const UPDATABLE: &str = "--updatable --name web --rollback-index 2";
/// The strings of a kernel that can do DMA in a protected VM.
pub const ABLE: &str = "\0restricted-dma-pool\0drivers/virt/coco/pkvm-guest/arm-pkvm-guest.c\0";
/// Stands for the init of the last release.
pub const OLD_INIT: &[u8] = b"there is no =; sign with --rootfs";

pub fn check(flags: &str) -> String {
    let check = format!("check --image image --kernel guest --instance-id {}", "11".repeat(64));
    format!("{check} {flags}").trim_end().into()
}

/// Demands the same of `sign` and of `check`: these refusals of Linux, and as many warnings of another
/// guest.
#[track_caller]
fn assert_both_find(folder: &Folder, sign: &str, check_flags: &str, expected: &[&str]) {
    let is_linux = Banner::find(&folder.read("kernel")).is_some();
    let (warned, refused) = if is_linux { (&[][..], expected) } else { (expected, &[][..]) };
    let sign = format!("{SIGN} {UPDATABLE} {sign} -o guest");
    assert_warns_and_refuses(folder.without("guest"), &sign, warned, refused);
    assert_warns_and_refuses(folder, &check(check_flags), warned, refused);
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

/// Makes the sample kernel pass for a Linux that is fit for a protected VM, and that holds this text.
pub fn linux_with(folder: &Folder, text: &str) {
    kernel_with(folder, &format!("Linux version 6.12.9 {ABLE}{text}"));
}

/// Makes `folder` the modules of a kernel that has all built in that a verified root needs.
pub fn built_in_modules(folder: &Folder, name: &str) {
    folder.shell(&format!(
        "mkdir {name} && printf '%s.ko\\n' virtio_pci virtio_blk loop dm-verity >{name}/modules.builtin"
    ));
}

#[test]
fn a_console_that_the_host_can_type_into_is_signed_on_request_and_fails_check() {
    let (folder, initrd) = (packed(), "--initrd initrd");
    let open = ["open-console: --console log or --console none"];
    assert_both_find(&folder, "--initrd initrd --console full", initrd, &open);
    assert_both_find(&folder, "--console full --cmdline ro", "", &[]);

    linux_with(&folder, "");
    for flag in ["", " --console log", " --console none", " --debuggable"] {
        assert_both_find(&folder, &format!("{initrd}{flag}"), initrd, &[]);
    }
    folder.write("debug", b"a debug initrd");
    for flags in ["", " --initrd initrd", " --initrd initrd --debug-initrd debug"] {
        let sign = format!("{SIGN}{flags} --console full -o guest");
        assert_warns(folder.without("guest"), &sign, &open);
        assert_refuses(&folder, &check(if flags.is_empty() { "" } else { initrd }), &open);
    }
    assert_warns(&folder, &check("--initrd debug"), &[]);
    assert_refuses(&folder, "sign --key key --kernel guest --keep -o out", &open);
    let futile = format!("{SIGN} {initrd} --debuggable --console none -o guest");
    assert_warns(&folder, &futile, &["no-effect: --console has no effect"]);

    let no_names = "initcall_blacklist requires CONFIG_KALLSYMS\0";
    for (text, expected) in [
        (format!("{no_names}virtio_console\0"), &["open-console: cannot turn off"][..]),
        (no_names.into(), &[]),
        ("virtio_console\0".into(), &[]),
    ] {
        linux_with(&folder, &text);
        assert_both_find(&folder, "--console log", "", expected);
    }
}

#[test]
fn a_signed_line_without_room_for_panic_is_refused() {
    let folder = packed();
    folder.run(&format!("{SIGN} -o guest"));
    let console = folder.json("inspect guest")["descriptors"][1]["text"].as_str().unwrap().len();
    let no_room = ["open-console: no room for panic=-1"];
    for make in [kernel_with, linux_with] {
        make(&folder, "");
        for (start, size, expected) in
            [("a", 2038, &[][..]), ("a", 2039, &no_room), ("panic=1", 2047, &[])]
        {
            let size = size - console - 1;
            assert_both_find(&folder, &format!("--cmdline {start:1<size$}"), "", expected);
        }
    }
}

#[test]
fn a_root_that_does_not_fail_closed_is_refused() {
    let folder = packed();
    let linux = debian(&["linux-image-cloud-arm64", "bookworm"]);
    symlink(linux, folder.0.path().join("linux")).unwrap();
    folder.shell(
        "truncate -s 1M root && cp -rs \"$PWD\"/linux/lib/modules/* bare && rm $(find bare -name raid1.ko)",
    );
    ["6.12.0", "7.0", "6.11.9", "unnamed"].iter().for_each(|it| built_in_modules(&folder, it));
    let open = "root-fails-open: the host can make a read fail";
    for (modules, expected) in [
        ("6.12.0", &[][..]),
        ("7.0", &[]),
        ("6.11.9", &[open]),
        ("unnamed", &["root-fails-open: if this kernel is older than 6.12"]),
        ("bare", &[open]),
        ("linux", &[]),
    ] {
        let call = format!("initramfs --modules {modules} -o {modules}.img");
        assert_refuses(&folder, &call, expected);
    }

    folder.write("old.img", &initramfs::build(Some(OLD_INIT), &[]).unwrap());
    // This one fails closed, but its init lets the host see the buffer of a direct read.
    let marker = ("fail-closed".into(), b"pvmfw fails closed by options".into());
    folder.write("leaky.img", &initramfs::build(Some(OLD_INIT), &[marker]).unwrap());
    let debian = String::from_utf8(folder.shell("printf %s $(ls linux/lib/modules)")).unwrap();
    let (banner, other) = ("Linux version", "root-fails-open: is not as today's `initramfs`");
    for (banner, release, initrd, expected) in [
        (banner, &*debian, "linux.img", &[][..]),
        (banner, &debian, "bare.img", &[open]),
        (banner, "6.12.0", "6.12.0.img", &[]),
        (banner, "6.12.117", "old.img", &[other]),
        (banner, "6.12.117", "leaky.img", &[other]),
        (banner, "6.12.117", "initrd", &[other]),
        ("Another system", "6.12.117", "initrd", &[other]),
    ] {
        kernel_with(&folder, &format!("Linux version %s\0{banner} {release} {ABLE}"));
        let sign = format!("--initrd {initrd} --console none --rootfs root --out-rootfs disk");
        assert_both_find(&folder, &sign, &format!("--initrd {initrd} --disk disk"), expected);
    }
}

#[test]
fn an_older_firmware_is_refused_unless_its_guest_is_debuggable() {
    let (folder, old) = (folder::new(), ["old-firmware: pack it again without --firmware"]);
    for name in ["image-1.0", "slot-2"] {
        folder.write("old", &vector(&format!("frozen/{name}.img")));
        let pack = "pack --firmware old --bcc bcc --dtbo dtbo -o image";
        assert_refuses(folder.without("image"), pack, &old);
    }
    folder.write("key", &vector("keys/other4096.pem"));
    for (flags, expected) in [
        ("--console log", &old[..]),
        ("--console none --cmdline panic=1", &old),
        ("--debuggable", &[]),
    ] {
        folder.run(&format!("{SIGN} {UPDATABLE} --initrd initrd {flags} -o guest"));
        assert_refuses(&folder, &check("--initrd initrd"), expected);
    }
}

#[test]
fn a_pin_that_changes_or_shares_a_secret_is_refused() {
    let folder = folder::new();
    folder.write("extra", &vector("keys/rsa4096.pem"));
    let pack = |policies: &str| {
        folder.without("image");
        let flags: String =
            policies.split(' ').map(|it| format!(" --rollback-policy {it}")).collect();
        format!("{PACK} --extra-key extra{flags} -o image")
    };
    let both = format!("{} --rkp-rollback-index 2", pack("rkp_vm:1"));
    assert_refuses(&folder, &both, &["no-effect: rkp_vm has no effect"]);
    let policies = pack("web:2 db:1:0 old:forbidden");
    assert_warns(&folder, &policies, &[]);
    let policies = pack("web:2 db:1:0 old:forbidden rkp_vm:1");
    assert_warns(&folder, &policies, &["android-differs: rkp_vm counts only while"]);
    folder.run(&format!("{SIGN} --name web --rollback-index 2 -o guest"));
    assert_warns(&folder, &check(""), &[]);
    let (shared, overrides) = ("pins-share-secret: web, toy share one", "pin-overrides-updatable");
    assert_refuses(&folder, &pack("web:2 db:1:0 toy:7"), &[shared]);
    assert_refuses(&folder, &check(""), &[shared]);
    folder.run(&format!("{SIGN} {UPDATABLE} -o guest"));
    assert_refuses(&folder, &check("--out-bcc next"), &[overrides, shared]);
    for twice in [
        "--extra-key key --rollback-policy toy:7:0",
        "--extra-key key --extra-key key --rollback-policy toy:7:1",
    ] {
        let pack = format!("{PACK} --rollback-policy web:2 {twice} -o twice");
        assert_refuses(folder.without("twice"), &pack, &[shared]);
    }
    assert_warns(&folder, &pack("web:2"), &[]);
    assert_refuses(&folder, &check(""), &[overrides]);
    for flags in ["--name rkp_vm", "--name a --prop com.android.virt.cap:remote_attest"] {
        let sign = format!("{SIGN} --updatable {flags} -o out");
        assert_refuses(&folder, &sign, &["pin-overrides-updatable: is the RKP VM"]);
    }
}

#[test]
fn a_reserved_blob_that_goes_astray_is_refused() {
    let folder = folder::new();
    folder.write("extra", &vector("keys/rsa4096.pem"));
    let (pack, by_name) = (format!("{PACK} --reserved-memory web:x,key:initrd"), ["blob-by-name"]);
    assert_warns(&folder, &format!("{pack} -o image"), &by_name);
    let pinned = format!("{pack} --extra-key extra --rollback-policy web:0 -o pinned");
    assert_warns(&folder, &pinned, &by_name);
    let (pack, any_key) = (format!("{pack} --extra-key extra -o image"), "blob-exposed: whichever");
    assert_warns_and_refuses(&folder, &pack, &by_name, &[any_key]);
    for (flags, expected) in [
        ("key --name web --console log", &[][..]),
        ("key --name web --debuggable", &["blob-exposed: its host can read the reserved blob"]),
        ("key --name db --debuggable", &[]),
        ("extra --name web --console log", &["blob-exposed: an extra key signed this guest"]),
    ] {
        folder.without("guest").run(&format!(
            "sign --kernel kernel --initrd initrd --updatable -o guest --key {flags}"
        ));
        assert_refuses(&folder, &check("--initrd initrd"), expected);
    }
}

#[test]
fn what_is_right_and_safe_gets_no_warning() {
    let folder = packed();
    folder.run("instance new -o disk");
    for call in [
        format!("{SIGN} -o guest"),
        check(""),
        check("--disk disk"),
        format!("{PACK} --dtbo dtbo --min-rollback-index 1 -o image"),
        format!("{SIGN} {UPDATABLE} -o guest"),
        "measure --kernel guest".into(),
    ] {
        assert_warns(&folder, &call, &[]);
    }
}
