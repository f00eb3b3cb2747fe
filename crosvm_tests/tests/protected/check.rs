//! What `check` says of the guest kernel.

use std::os::unix::fs::symlink;

use crosvm_tests::{guest_kernel, linux_6_12, tool};
use serde_json::{Value, json};
use test_support::{Folder, vector};

/// A folder with our kernel in `linux`, an initramfs for it, an image for crosvm and an ext4 root.
fn prepared() -> Folder {
    let folder = Folder::of(tool!());
    symlink(guest_kernel().canonicalize().unwrap(), folder.0.path().join("linux")).unwrap();
    folder.run("keygen --bits 2048 -o key");
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.run("pack --avb-key key --bcc bcc -o image");
    let facts = folder.json("initramfs --modules linux --module dm-crypt --module xts -o initrd");
    assert_eq!([&facts["modules"], &facts["warnings"]], [&json!([]); 2], "{facts:#}");
    folder.shell("mkdir files && echo text >files/file && mke2fs -q -t ext4 -d files ext4 8M");
    folder
}

fn sign(folder: &Folder, kernel: &str, root: &str) -> Value {
    folder.json(&format!(
        "sign --key key --kernel {kernel} --initrd initrd --rootfs {root} --out-rootfs disk \
         --console log --cmdline quiet --updatable --name notes --rollback-index 1 --strict -o guest"
    ))
}

fn check(folder: &Folder, more: &str) -> Value {
    let files = "--image image --kernel guest --initrd initrd --disk disk";
    folder
        .json(format!("check {files} --instance-id {} --strict {more}", "11".repeat(64)).trim_end())
}

#[test]
fn the_guide_s_guest_has_no_warning_whichever_way_its_kernel_is_judged() {
    let folder = prepared();
    folder.shell(
        "mkfs.erofs erofs files && mksquashfs files squashfs
        LC_ALL=C sed s/IKCFG_ST/IKCFG_NO/ linux/Image >hidden",
    );
    for (kernel, flags, source) in [
        ("linux/Image", "", "embedded"),
        ("linux/Image", "--kernel-config linux/config", "kernel-config"),
        ("hidden", "", "strings"),
    ] {
        for root in ["ext4", "erofs", "squashfs"] {
            assert_eq!(sign(&folder, kernel, root)["warnings"], json!([]));
            let facts = check(&folder, flags);
            assert_eq!([&facts["warnings"], &facts["error"]], [&json!([]), &Value::Null]);
            let expected = json!({ "able": true, "missing": [], "source": source });
            assert_eq!(facts["linux"]["protected_dma"], expected);
        }
    }
}

#[test]
fn the_parts_of_our_kernel_and_of_debian_s_do_not_mix() {
    let folder = prepared();
    symlink(linux_6_12(), folder.0.path().join("debian")).unwrap();
    folder.shell("cp debian/boot/config-* config");
    let assert_refused = |facts: Value, code: &str, text: &str| {
        assert_eq!(facts["code"], code, "{facts:#}");
        assert!(facts["error"].to_string().contains(text), "{facts:#}");
    };
    let misfit = "initramfs-misfit";
    assert_refused(sign(&folder, "debian/Image", "ext4"), misfit, "may need modules that it lacks");
    sign(&folder, "linux/Image", "ext4");
    assert_refused(check(&folder, "--kernel-config config"), "no-protected-dma", "--kernel-config");
    folder.run("initramfs --modules debian -o initrd");
    assert_refused(sign(&folder, "linux/Image", "ext4"), misfit, "may refuse its modules");
}

#[test]
fn debian_s_kernel_gets_the_aes_of_the_cpu_with_dm_crypt() {
    let folder = Folder::of(tool!());
    symlink(linux_6_12(), folder.0.path().join("debian")).unwrap();
    let modules = &folder.json("initramfs --modules debian --module dm-crypt -o initrd")["modules"];
    assert!(modules.to_string().replace('-', "_").contains("aes_ce_blk"), "{modules}");
}
