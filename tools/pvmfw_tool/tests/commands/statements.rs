//! What the commands make of what a file says: its page size, its earlier signature, and its key.

use std::fs;

use serde_json::json;
use test_support::{guest_cases, vector, vector_path};

use crate::concerns::{assert_refuses, assert_warns};
use crate::containers::add_footer;
use crate::folder::{self, Folder, PACK, SIGN, Without};
use crate::hazards::{UPDATABLE, check, packed};

const KEEP: &str = "sign --key key --kernel old --keep";

/// Sets bits 1 and 2 of the flags in the kernel's header.
fn set_pages(folder: &Folder, bits: u8) {
    let mut kernel = folder.read("kernel");
    kernel[24] = 8 | bits << 1;
    folder.write("kernel", &kernel);
}

#[test]
fn the_header_s_page_size_is_signed_so_that_no_blob_shares_a_page_with_the_secrets() {
    let folder = packed();
    folder.run(&format!("{PACK} --reserved-memory web:x,y:initrd -o image"));
    for (bits, size) in [(0, 0x1000), (1, 0x1000), (2, 0x4000), (3, 0x10000)] {
        set_pages(&folder, bits);
        assert_warns(&folder, &format!("{SIGN} {UPDATABLE} -o guest"), &[]);
        assert_warns(&folder, &check("--out-dtb tree"), &[]);
        let places = folder.shell(&format!(
            "fdtget -t x tree /reserved-memory/dice reg /reserved-memory/blob@{:x} reg",
            0x7fe0_0000 + size
        ));
        assert!(places.starts_with(format!("0 7fe00000 0 {size:x}\n").as_bytes()), "{bits}");
        let facts = folder.json("inspect guest");
        assert_eq!(facts["page_size"], json!((bits > 0).then_some(size)));
        assert_eq!(facts["descriptors"].to_string().contains("page_size"), bits > 1);
    }
    let stated = format!("{SIGN} {UPDATABLE} --prop com.android.virt.page_size");
    assert!(folder.make(&format!("{stated}:64")) == folder.read("guest"));
    let refused = ["small-pages: the kernel has pages of 64 KiB, and is signed for 16 KiB"];
    assert_refuses(&folder, &format!("{stated}:16 -o guest"), &refused);
    assert_refuses(&folder, &check(""), &refused);
}

#[test]
fn keep_signs_our_own_guests_to_the_same_bytes_under_any_key() {
    let folder = packed().allowing("published-key");
    folder.write("first", &vector("keys/rsa4096.pem"));
    folder.shell("truncate -s 1M root && echo debug >debug");
    for flags in [
        "--name a",
        "--initrd initrd --debuggable --rollback-index 9 --prop a:b --prop a:c --cmdline ro",
        "--initrd initrd --debug-initrd debug --hash sha512 --salt 0102 --console none",
        &format!(
            "--initrd initrd --rootfs root --out-rootfs disk --console log --cmdline ro {UPDATABLE}"
        ),
    ] {
        folder.without("old out").run(&format!("sign --key first --kernel kernel {flags} -o old"));
        let expected = folder.make(&format!("{SIGN} {flags}"));
        let facts = folder.json(&format!("{KEEP} -o out"));
        assert_eq!(facts["lost"], json!(["key 6b517762f006cac5"]), "{flags}");
        assert!(folder.read("out") == expected, "{flags}");
    }
    folder.fails(1, &format!("{SIGN} --keep -o out"), "needs a --kernel that is signed already");
}

#[test]
fn a_flag_replaces_its_own_part_of_what_is_kept() {
    let folder = packed();
    folder.shell("truncate -s 1M root && truncate -s 2M larger && echo other >other");
    let old = format!(
        "{SIGN} --initrd initrd --rootfs root --out-rootfs disk --console log --cmdline ro \
         --prop a:b --salt 01 {UPDATABLE}"
    );
    folder.run(&format!("{old} -o old"));
    for (before, after) in [
        ("--rollback-index 2", "--rollback-index 0"),
        ("--name web", "--name other"),
        ("--prop a:b", "--prop a:c"),
        ("--cmdline ro", "--cmdline quiet"),
        ("--console log", "--console none"),
        ("--console log", "--console full"),
        ("--initrd initrd", "--initrd other"),
        ("--rootfs root --out-rootfs disk", "--rootfs larger --out-rootfs disk"),
    ] {
        let expected = folder.without("out").make(&old.replace(before, after));
        assert!(folder.without("out").make(&format!("{KEEP} {after}")) == expected, "{after}");
    }
    for (flags, message) in [
        ("--rollback-index 1024", "at most 1023"),
        ("--cmdline root=/dev/vdb", "get around the verified root"),
        ("--cmdline console=ttyS0", "get around --console"),
        ("--salt 02", "give --initrd"),
        ("--hash sha512", "give --initrd"),
    ] {
        folder.fails(1, &format!("{KEEP} {flags} -o out"), message);
    }
}

#[test]
fn keep_leaves_the_measurements_of_avbtool_s_guests_as_they_are() {
    let folder = packed();
    for case in guest_cases().into_iter().filter(|it| it.next_handover.is_some()) {
        folder.write("old", &case.kernel);
        let initrd = case.initrd.map_or("", |bytes| {
            folder.write("initrd", &bytes);
            " --initrd initrd"
        });
        // A guest may have a hash tree for its root, which nothing measures.
        folder.without("new").run(&format!("{KEEP} --allow drops-setting -o new"));
        let [old, new] =
            ["old", "new"].map(|it| folder.json(&format!("measure --kernel {it}{initrd}")));
        for field in ["name", "rollback_index", "mode", "code", "config"] {
            assert!(
                old[field] == new[field] && old["error"].is_null(),
                "{}: {old} {new}",
                case.name
            );
        }
    }
}

#[test]
fn a_placeholder_of_libavb_is_refused() {
    let folder = packed();
    for name in ["$(ANDROID_SYSTEM_PARTUUID)", "$(ANDROID_VERITY_MODE)", "$(AVB_ROOT_ROOT_DIGEST)"]
    {
        let found = format!("placeholder: has {name}, a placeholder");
        let sign = format!("{SIGN} {UPDATABLE} --cmdline root=PARTUUID={name} -o guest");
        assert_refuses(&folder, &sign, &[&found]);
        assert_refuses(&folder, &check(""), &[&found]);
        assert_warns(&folder, "inspect guest", &[&found]);
    }
    folder.shell("cp kernel guest");
    add_footer(&folder, "guest", "boot", |it| _ = it.command_line("a=$(date) b=$ANDROID_HOME"));
    assert_warns(&folder, "inspect guest", &[]);
}

#[test]
fn a_published_key_is_refused_wherever_it_is_trusted_and_a_warning_where_it_is_shown() {
    let folder = folder::with_own_key();
    folder.shell("mv key own");
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.run("sign --key own --kernel kernel -o mine");
    let published = ["published-key: key 2e07e3d3de22c52d is a published test key"];
    for call in [
        &format!("{SIGN} --name web --prop pvmfw.sealing:versioned -o guest"),
        &format!("{PACK} -o image"),
        &check(""),
        "firmware --avb-key guest -o bin",
        "firmware --avb-key own --partition-image --key key -o partition",
        "pack --firmware bin --bcc bcc -o out",
        "bcc extend bcc --name a --code bin --authority key -o next",
        "policy add policy --kernel guest",
        "pack --avb-key own --extra-key key --bcc bcc -o extra",
        "check --image extra --kernel mine",
    ] {
        assert_refuses(&folder, call, &published);
    }
    for file in ["key", "guest", "image", "partition", "extra"] {
        assert_warns(&folder, &format!("inspect {file}"), &published);
    }
    assert_warns(&folder, "measure --kernel guest", &published);
    // Leaving such a key behind is what its user should do.
    for call in [
        "pack --avb-key own --retired-key key --bcc bcc -o rotated",
        "sign --key own --kernel guest --keep -o rotated-guest",
        "policy revoke policy --kernel guest",
    ] {
        assert_eq!(assert_warns(&folder, call, &[])["warning_codes"], json!([]), "{call}");
    }
    for key in fs::read_dir(vector_path("keys")).unwrap() {
        folder.write("any", &fs::read(key.unwrap().path()).unwrap());
        assert_warns(&folder, "inspect any", &["published-key"]);
    }
}
