//! An initramfs that does not fit the kernel or the root.

use std::os::unix::fs::symlink;

use file_formats::initramfs;
use file_formats::kernel_config::KernelConfig;
use file_formats::linux::Banner;
use file_formats::modules::{self, Modules};
use test_support::{debian, filter, vector};

use crate::folder::{Folder, SIGN};
use crate::hazards::{ABLE, OLD_INIT, UPDATABLE, assert_warns, check, kernel_with, packed};

const ROOT: &str = "--rootfs root --out-rootfs disk";

/// A folder with Debian's 6.1 in `old` and its 6.12 in `new`, and an EROFS in `root`.
fn with_debian() -> Folder {
    let folder = packed();
    for (name, suite) in [("old", "bookworm"), ("new", "trixie")] {
        symlink(debian(&["linux-image-cloud-arm64", suite]), folder.0.path().join(name)).unwrap();
    }
    folder.shell("mkdir files && echo text >files/file && mkfs.erofs root files");
    folder
}

/// Demands these warnings of `sign` and of `check`, for Debian's 6.12.
#[track_caller]
fn assert_both_warn(folder: &Folder, initrd: &str, flags: &str, texts: &[&str]) {
    let sign = format!("sign --key key --kernel new/Image {UPDATABLE} --initrd {initrd} {flags}");
    assert_warns(folder, &format!("{sign} -o guest"), texts);
    let disk = if flags.contains(ROOT) { "--disk files/file --disk disk" } else { "" };
    let facts = folder.json(&check(&format!("--initrd {initrd} {disk}")));
    let mut warnings = facts["warnings"].as_array().unwrap().clone();
    warnings.retain(|it| !it.as_str().unwrap().contains("cannot do DMA"));
    assert_eq!(warnings.len(), texts.len(), "{facts:#}");
    let has = |(all, text): (&serde_json::Value, _)| all.as_str().unwrap().contains(text);
    assert!(warnings.iter().zip(texts.iter().copied()).all(has), "{facts:#}");
}

#[test]
fn an_initramfs_for_another_release_is_a_warning() {
    let folder = with_debian();
    let [old, new] = ["old", "new"].map(|name| {
        let facts = folder.json(&format!("initramfs --modules {name} -o {name}.img"));
        facts["release"].as_str().unwrap().to_owned()
    });
    let other = format!("initramfs was made for Linux {old}, and this kernel is {new},");
    assert_both_warn(&folder, "new.img", "--console log", &[]);
    assert_both_warn(&folder, "old.img", "--debuggable", &[&other]);
    let both = "--initrd new.img --debug-initrd old.img --console log";
    let sign = format!("sign --key key --kernel new/Image {both} -o guest");
    assert_warns(&folder, &sign, &[&format!("the debug {other}")]);

    folder.write("frozen.img", &vector("frozen/initramfs-1.img"));
    assert_both_warn(&folder, "frozen.img", "--console log", &["made for Linux 6.12.9-own,"]);
    folder.shell("head -c 300K new.img >cut.img");
    assert_both_warn(&folder, "cut.img", "--console log", &["cut short"]);
}

/// The last release wrote its init, the modules and their order, and nothing else.
#[test]
fn the_modules_tell_of_an_initramfs_from_the_last_release() {
    let folder = with_debian();
    let (older, flags) = ("from an older pvmfw-tool", format!("--console log {ROOT}"));
    for (linux, more, texts) in [
        ("new", &["erofs"][..], &[older][..]),
        ("old", &[], &[older, "was made for Linux 6.1.", "--module erofs"]),
    ] {
        let modules = Modules::for_root(&folder.0.path().join(linux), more.iter().copied());
        let archive = initramfs::build(Some(OLD_INIT), &modules.unwrap().into_files());
        folder.write("initrd", &archive.unwrap());
        assert_both_warn(&folder, "initrd", &flags, texts);
    }
}

#[test]
fn debian_s_kernel_has_ext4_built_in_and_needs_a_module_for_erofs() {
    let folder = with_debian();
    folder.run("initramfs --modules new -o bare.img");
    folder.run("initramfs --modules new --module erofs -o erofs.img");
    let flags = format!("--console log {ROOT}");
    assert_both_warn(&folder, "bare.img", &flags, &["give `initramfs` --module erofs"]);
    assert_both_warn(&folder, "erofs.img", &flags, &[]);
    folder.shell("mke2fs -qF -t ext4 root 2M");
    assert_both_warn(&folder, "bare.img", &flags, &[]);
}

#[test]
fn the_root_s_type_comes_from_its_disk_or_from_rootfstype() {
    let folder = packed();
    folder.shell(
        "mkdir files 6.12.9 && printf '%s.ko\n' virtio_pci virtio_blk dm-verity >6.12.9/modules.builtin
        mksquashfs files squashfs && mke2fs -q -t ext2 ext2 2M && truncate -s 1M unknown",
    );
    folder.run("initramfs --modules 6.12.9 -o initrd");
    kernel_with(&folder, &format!("Linux version 6.12.9 {ABLE}ext4_inode_cache\0"));
    for (root, cmdline, expected) in [
        ("squashfs", "ro", &["CONFIG_SQUASHFS=y"][..]),
        ("ext2", "rootfstype=ext2", &[]),
        ("ext2", "rootfstype=erofs", &["holds ext4, and with rootfstype=erofs"]),
        ("ext2", "rootfstype=erofs\t\"rootfstype=ext4\"\t--\trootfstype=xfs", &[]),
        ("unknown", "ro", &[]),
        ("unknown", "rootfstype=f2fs", &[]),
        ("unknown", "rootfstype=xfs", &["--module xfs"]),
    ] {
        let flags = format!("--rootfs {root} --out-rootfs disk --cmdline {cmdline}");
        let sign = format!("{SIGN} {UPDATABLE} --initrd initrd --console log {flags} -o guest");
        assert_warns(&folder, &sign, expected);
        assert_warns(&folder, &check("--initrd initrd --disk disk"), expected);
    }
    assert_warns(&folder, &check("--initrd initrd"), &["no --disk has", "--module xfs"]);
    folder
        .write("config", b"CONFIG_XFS_FS=y\nCONFIG_DMA_RESTRICTED_POOL=y\nCONFIG_ARM_PKVM_GUEST=y");
    assert_warns(&folder, &check("--initrd initrd --disk disk --kernel-config config"), &[]);
}

#[test]
fn no_damage_to_an_initramfs_or_a_kernel_is_a_panic() {
    let files = [("release".into(), b"6.12.9".into()), ("a.ko".into(), b"\x7fELF\x02\x01".into())];
    let archive = initramfs::build(Some(OLD_INIT), &files).unwrap();
    let config = filter(&["gzip", "-nc"], b"CONFIG_PCI=y");
    let whole = [&archive[..], b"Linux version 6.12.9 IKCFG_ST", &config, b"IKCFG_ED"].concat();
    let (mut random, mut read) = (fastrand::Rng::with_seed(1), [0; 3]);
    for _ in 0..5000 {
        let mut bytes = whole.clone();
        bytes[random.usize(..whole.len())] = *random.choice(b"0f.\0\xff").unwrap();
        bytes.truncate(random.usize(..2 * whole.len()));
        let files = initramfs::files(&bytes);
        assert!(files.iter().flatten().all(|(_, file)| modules::release_of(file).is_none()));
        read[0] += usize::from(files.is_some());
        read[1] += usize::from(Banner::find(&bytes).is_some());
        read[2] += usize::from(KernelConfig::embedded(&bytes).is_some());
    }
    assert!(read.iter().all(|count| (1000..4000).contains(count)), "{read:?}");
}
