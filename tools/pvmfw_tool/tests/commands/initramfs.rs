//! `initramfs`. Its init runs in `crosvm_tests`.

use std::os::unix::fs::symlink;

use serde_json::json;
use test_support::debian;

use crate::folder::{self, Folder};

fn with_debian() -> Folder {
    let folder = folder::new();
    symlink(debian(&["linux-image-cloud-arm64"]), folder.0.path().join("linux")).unwrap();
    folder
}

#[test]
fn modules_come_after_those_that_they_need() {
    let folder = with_debian();
    let facts = folder.json("initramfs --modules linux --module dm-crypt --module xts -o out");
    let names = facts["modules"].as_array().unwrap();
    let place = |name| names.iter().position(|it| it == name).expect(name);
    for [first, then] in
        [["dm_mod", "dm_bufio"], ["dm_bufio", "dm_verity"], ["dm_mod", "dm_crypt"], ["ecb", "xts"]]
    {
        assert!(place(first) < place(then), "{facts}");
    }
    assert!(names.contains(&json!("virtio_blk")), "{facts}");
}

#[test]
fn debian_s_kernel_gets_a_loop_device_and_for_dm_crypt_the_cpu_s_own_aes() {
    let folder = with_debian();
    for (flags, has_aes) in [("", false), (" --module dm-crypt", true)] {
        let archive = folder.make(&format!("initramfs --modules linux{flags}"));
        let files = file_formats::initramfs::files(&archive).unwrap();
        let has = ["loop.ko", "aes_ce_blk.ko"].map(|name| files.contains_key(name));
        assert_eq!(has, [true, has_aes], "{:?}", files.keys());
    }
}

#[test]
fn packed_modules_and_any_folder_above_them_give_the_same_bytes() {
    let folder = with_debian();
    let plain = folder.make("initramfs --modules linux");
    folder.shell(
        "mkdir -p copy/usr/lib/modules && cp -rs $(find \"$PWD\"/linux/ -path '*/lib/modules/*' -prune) copy/usr/lib/modules/one
        pack() { for module in $(find copy -name $1.ko); do $2 <$module >$module.$3 && rm $module; done; }
        pack dm-verity xz xz && pack dm-mod zstd zst && pack virtio_blk gzip gz",
    );
    for path in ["copy", "copy/usr/lib", "copy/usr/lib/modules", "copy/usr/lib/modules/one"] {
        assert!(folder.make(&format!("initramfs --modules {path}")) == plain, "{path}");
    }

    let fails = |flags: &str, message| {
        folder.fails(1, &format!("initramfs -o out --modules {flags}"), message)
    };
    fails("copy --module nonesuch", "nonesuch is neither a module nor built in");
    fails("absent", "modules absent: No such file");
    fails("copy/usr/lib/modules/one/kernel", "it has no modules.builtin");
    folder.shell("cd copy/usr/lib/modules && echo text >one/text.ko");
    fails("copy --module text", "not a whole ELF file");
    folder.shell("cd copy/usr/lib/modules && mkdir two && : >two/modules.builtin");
    fails("copy", "the modules of 2 kernels");
}

#[test]
fn a_kernel_with_all_built_in_needs_no_module() {
    let folder = folder::new();
    folder.shell(
        "mkdir -p linux/lib/modules/6.12.9-own
        printf 'kernel/%s.ko\\n' virtio_pci virtio_blk loop dm-verity dm-crypt \\
            >linux/lib/modules/6.12.9-own/modules.builtin",
    );
    let facts = folder.json("initramfs --modules linux --module dm-crypt --module dm_crypt -o out");
    assert_eq!([&facts["modules"], &facts["warnings"]], [&json!([]); 2], "{facts}");
    assert_eq!(facts["release"], "6.12.9-own");
    folder.fails(1, "initramfs --modules linux --module xts -o out", "neither a module nor built");
    folder.shell("sed -i /loop/d linux/lib/modules/*/modules.builtin");
    folder.fails(1, "initramfs --modules linux -o out", "loop is neither a module nor built");
}
