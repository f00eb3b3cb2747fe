//! The signature states the memory in which Linux can unpack the whole initrd.

use crate::concerns::{assert_refuses, assert_warns};
use crate::containers::add_footer;
use crate::fleet::text;
use crate::folder::{Folder, SIGN};
use crate::hazards::{check, kernel_with, linux_with, packed};

/// A folder with a Linux, and with the archives `plain` and `gzip` of one file of 8 MiB.
fn with_archives() -> Folder {
    let folder = packed();
    linux_with(&folder, "");
    folder.shell(
        "truncate -s 8M model && echo model | cpio -o -H newc --quiet >plain && gzip -1 <plain >gzip",
    );
    folder
}

/// The MiB that the signature of `guest` states.
fn stated(folder: &Folder) -> Option<u64> {
    let facts = folder.json("inspect guest");
    let mut descriptors = facts["descriptors"].as_array().unwrap().iter();
    Some(descriptors.find(|it| it["key"] == "pvmfw.memory")?["value"].as_str()?.parse().unwrap())
}

#[track_caller]
fn sign(folder: &Folder, flags: &str) -> Option<u64> {
    assert_warns(folder, &format!("sign --key key {flags} -o guest"), &[]);
    stated(folder)
}

/// The need is 16 MiB, the initrd, the decompressor's window and twice the files, and then a sixteenth more.
#[test]
fn every_archive_counts_however_it_is_compressed() {
    let folder = with_archives();
    let bootconfig = r"printf 'a = b\n\0\0\10\0\0\0\0\0\0\0#BOOTCONFIG\n'";
    for (script, mib) in [
        ("cat plain", Some(43)),
        ("echo model | cpio -o -H crc", Some(43)),
        ("cat gzip", Some(35)),
        ("zstd -c plain", Some(37)),
        ("zstd --long <plain", Some(171)),
        ("zstd --long -c plain", Some(43)),
        ("xz -9 --check=crc32 -c plain", Some(103)),
        ("xz -0 --check=crc32 -c plain", Some(35)),
        ("lz4 -lc plain", Some(43)),
        ("cat plain gzip", Some(60)),
        ("dd if=gzip conv=sync; cat plain", Some(60)),
        ("lz4 -lc plain; head -c 4 /dev/zero; zstd -c plain; cat gzip", Some(77)),
        (&format!("cat gzip; {bootconfig}"), Some(35)),
        (&format!("cat plain; {bootconfig}"), Some(43)),
        // Each file takes a page, even an empty one.
        (": >empty; yes empty | head -n 2048 | cpio -o -H newc | gzip", Some(35)),
        ("echo no archive", None),
        ("echo no archive | gzip", None),
    ] {
        folder.shell(&format!("{{ {script}; }} >initrd"));
        assert_eq!(sign(&folder, "--kernel kernel --initrd initrd"), mib, "{script}");
    }
}

#[test]
fn the_need_follows_the_initrds_that_are_signed() {
    let folder = with_archives();
    for (flags, mib) in [
        ("kernel", None),
        ("kernel --initrd gzip --debug-initrd plain", Some(43)),
        ("guest --keep --rollback-index 0", Some(43)),
        ("kernel --initrd gzip", Some(35)),
        ("guest --keep --initrd plain", Some(43)),
        ("guest --keep --prop pvmfw.memory:99", Some(99)),
        ("guest --keep --initrd gzip", Some(99)),
        ("guest --keep --initrd initrd", None),
        ("kernel --initrd plain --prop pvmfw.memory:7", Some(7)),
    ] {
        assert_eq!(sign(&folder, &format!("--kernel {flags}")), mib, "{flags}");
    }
    for (flags, mib) in [("gzip --debuggable", 35), ("plain --debug-initrd gzip", 43)] {
        assert_eq!(sign(&folder, &format!("--kernel kernel --initrd {flags}")), Some(mib));
    }
    folder.shell(&format!("cat plain | pvmfw-tool {SIGN} --initrd /dev/stdin -o guest"));
    assert_eq!(stated(&folder), Some(43));
    folder.fails(1, &format!("{SIGN} --prop pvmfw.memory:1G -o guest"), "not a number of MiB");
}

#[test]
fn an_initrd_whose_need_is_unknown_is_refused_for_linux() {
    let folder = with_archives();
    folder.shell("echo kernel | cpio -o -H newc --quiet >small");
    let call = format!("{SIGN} --initrd initrd -o guest");
    for (script, why) in [
        ("head -c 1000 small", "cut short"),
        ("gzip <small | head -c -9", "cut short"),
        ("head -c 1000 small | gzip", "cut short"),
        ("cat small; echo more", "its last 5 bytes are no archive"),
        ("{ cat small; echo more; } | gzip", "more than archives"),
        ("lz4 -c small", "not by gzip, zstd, xz or `lz4 -l`"),
        ("cat small; bzip2 <small", "not by gzip"),
        ("cat small; xz <small", "only with --check=crc32"),
        ("cat small; head -c 2 /dev/zero; cat small", "at a multiple of 4"),
        ("lz4 -lc small; gzip <small", "4 zero bytes"),
        ("head -c 1000 small | gzip; tail -c +1001 small | gzip", "cut short"),
        ("bzip2 <small", "not by gzip"),
    ] {
        folder.shell(&format!("{{ {script}; }} >initrd"));
        assert_refuses(&folder, &call, &[&format!("initrd-unsized: {why}")]);
        assert_eq!(stated(&folder), None);
    }
    assert_refuses(&folder, &check("--initrd initrd"), &["initrd-unsized"]);
    assert_eq!(sign(&folder, "--kernel kernel --initrd initrd --prop pvmfw.memory:20"), Some(20));
    assert_warns(&folder, &check("--initrd initrd"), &[]);

    kernel_with(&folder, "");
    assert_warns(&folder, &call, &["initrd-unsized"]);
    assert_warns(&folder, &check("--initrd initrd"), &[]);
}

#[test]
fn check_refuses_too_little_memory_and_run_gives_enough() {
    let folder = with_archives();
    folder.program("crosvm", r#"while [ "$1" != --mem ]; do shift; done; echo $2"#);
    // With pages of 64 KiB, these files take 320 MiB.
    let mut kernel = folder.read("kernel");
    kernel[24] = 8 | 3 << 1;
    folder.write("kernel", &kernel);
    folder.shell(": >empty; yes empty | head -n 5120 | cpio -o -H newc --quiet | gzip >initrd");
    let needed = sign(&folder, "--kernel kernel --initrd initrd").unwrap();
    assert!((640..720).contains(&needed), "{needed}");

    assert_warns(&folder, &check("--initrd initrd"), &[]);
    for memory in [512, needed] {
        let facts = folder.json(&check(&format!("--initrd initrd --memory {memory}")));
        assert_eq!(facts["code"], "memory-too-small");
    }
    let run = "pvmfw-tool run --vmm crosvm --image image --kernel guest --initrd initrd";
    let given: u64 = text(&folder, run).trim().parse().unwrap();
    assert_warns(&folder, &check(&format!("--initrd initrd --memory {given}")), &[]);
}

#[test]
fn a_signature_that_states_no_need_fails_check_and_is_not_run_in_too_little() {
    let folder = with_archives();
    folder.program("crosvm", "true");
    folder.write("guest", &folder.read("kernel"));
    add_footer(&folder, "guest", "boot", |builder| {
        builder.hash("initrd_normal", b"", &folder.read("gzip")).command_line("pvmfw.console=none");
    });
    let (run, refused) = ("run --vmm crosvm --image image --kernel guest", ["initrd-unsized"]);
    assert_refuses(&folder, &check("--initrd gzip"), &refused);
    assert_refuses(&folder, &format!("{run} --initrd gzip --memory 34"), &refused);
    assert_warns(&folder, &format!("{run} --initrd gzip"), &[]);

    let code = || folder.json("measure --kernel guest --initrd gzip")["code"].take();
    let before = code();
    assert_eq!(sign(&folder, "--kernel guest --keep --initrd gzip"), Some(35));
    assert_warns(&folder, &check("--initrd gzip"), &[]);
    assert!(before.is_string() && code() == before);
}
