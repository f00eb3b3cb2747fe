//! An initramfs that does not fit the kernel or the root.

use std::os::unix::fs::symlink;

use file_formats::initramfs;
use file_formats::kernel_config::KernelConfig;
use file_formats::linux::Banner;
use file_formats::modules::{self, Modules};
use test_support::{debian, filter, vector};

use crate::concerns::{assert_refuses, assert_warns, assert_warns_and_refuses};
use crate::folder::{Folder, PACK, SIGN};
use crate::hazards::{OLD_INIT, UPDATABLE, built_in_modules, check, linux_with, packed};

const ROOT: &str = "--rootfs root --out-rootfs disk";

/// A folder with Debian's 6.1 in `old` and its 6.12 in `new`, and an EROFS in `root`.
fn with_debian() -> Folder {
    let folder = packed();
    for (name, suite) in [("old", "bookworm"), ("new", "trixie")] {
        symlink(debian(&["linux-image-cloud-arm64", suite]), folder.0.path().join(name)).unwrap();
    }
    // QEMU has no protected VMs, whose DMA these kernels cannot do.
    folder.run(&format!("{PACK} --platform qemu-virt -o image"));
    folder.shell("mkdir files && echo text >files/file && mkfs.erofs root files");
    folder
}

/// Demands these refusals of `sign` and of `check`, for Debian's 6.12.
#[track_caller]
fn assert_both_refuse(folder: &Folder, initrd: &str, flags: &str, expected: &[&str]) {
    let sign = format!("sign --key key --kernel new/Image {UPDATABLE} --initrd {initrd} {flags}");
    assert_refuses(folder, &format!("{sign} -o guest"), expected);
    let disk = if flags.contains(ROOT) { "--disk files/file --disk disk" } else { "" };
    assert_refuses(folder, &check(&format!("--initrd {initrd} {disk}")), expected);
}

#[test]
fn an_initramfs_for_another_release_is_refused() {
    let folder = with_debian();
    let [old, new] = ["old", "new"].map(|name| {
        let facts = folder.json(&format!("initramfs --modules {name} -o {name}.img"));
        facts["release"].as_str().unwrap().to_owned()
    });
    let other = format!("initramfs was made for Linux {old}, and this kernel is {new},");
    assert_both_refuse(&folder, "new.img", "--console log", &[]);
    assert_both_refuse(
        &folder,
        "old.img",
        "--debuggable",
        &[&format!("initramfs-misfit: {other}")],
    );
    let both = "--initrd new.img --debug-initrd old.img --console log";
    let sign = format!("sign --key key --kernel new/Image {both} -o out");
    assert_refuses(&folder, &sign, &[&format!("initramfs-misfit: the debug {other}")]);

    folder.write("frozen.img", &vector("frozen/initramfs-1.img"));
    assert_both_refuse(
        &folder,
        "frozen.img",
        "--console log",
        &["initramfs-misfit: made for Linux 6.12.9-own,"],
    );
    folder.shell("head -c 300K new.img >cut.img");
    assert_both_refuse(
        &folder,
        "cut.img",
        "--prop pvmfw.memory:200",
        &["initramfs-misfit: cut short"],
    );
}

/// The last release wrote its init, the modules and their order, and nothing else.
#[test]
fn the_modules_tell_of_an_initramfs_from_the_last_release() {
    let folder = with_debian();
    let (older, flags) = ("root-fails-open", format!("--console log {ROOT}"));
    for (linux, more, texts) in [
        ("new", &["erofs"][..], &[older][..]),
        (
            "old",
            &[],
            &[
                older,
                "initramfs-misfit: was made for Linux 6.1.",
                "initramfs-misfit: --module erofs",
            ],
        ),
    ] {
        let modules = Modules::for_root(&folder.0.path().join(linux), more.iter().copied());
        let archive = initramfs::build(Some(OLD_INIT), &modules.unwrap().into_files());
        folder.write("initrd", &archive.unwrap());
        assert_both_refuse(&folder, "initrd", &flags, texts);
    }
}

#[test]
fn debian_s_kernel_has_ext4_built_in_and_needs_a_module_for_erofs() {
    let folder = with_debian();
    folder.run("initramfs --modules new -o bare.img");
    folder.run("initramfs --modules new --module erofs -o erofs.img");
    let flags = format!("--console log {ROOT}");
    assert_both_refuse(
        &folder,
        "bare.img",
        &flags,
        &["initramfs-misfit: give `initramfs` --module erofs"],
    );
    assert_both_refuse(&folder, "erofs.img", &flags, &[]);
    folder.shell("mke2fs -qF -t ext4 root 2M");
    assert_both_refuse(&folder, "bare.img", &flags, &[]);
}

#[test]
fn the_root_s_type_comes_from_its_disk_or_from_rootfstype() {
    let folder = packed();
    built_in_modules(&folder, "6.12.9");
    folder.shell(
        "mkdir files && mksquashfs files squashfs && mke2fs -q -t ext2 ext2 2M && truncate -s 1M unknown",
    );
    folder.run("initramfs --modules 6.12.9 -o initrd");
    linux_with(&folder, "ext4_inode_cache\0");
    let xfs = "initramfs-misfit: --module xfs";
    for (root, cmdline, expected) in [
        ("squashfs", "ro", &["initramfs-misfit: CONFIG_SQUASHFS=y"][..]),
        ("ext2", "rootfstype=ext2", &[]),
        ("ext2", "rootfstype=erofs", &["initramfs-misfit: holds ext4, and with rootfstype=erofs"]),
        ("ext2", "rootfstype=erofs\t\"rootfstype=ext4\"\t--\trootfstype=xfs", &[]),
        ("unknown", "ro", &[]),
        ("unknown", "rootfstype=f2fs", &[]),
        ("unknown", "rootfstype=xfs", &[xfs]),
    ] {
        let flags = format!("--rootfs {root} --out-rootfs disk --cmdline {cmdline}");
        let sign = format!("{SIGN} {UPDATABLE} --initrd initrd --console log {flags} -o guest");
        assert_refuses(&folder, &sign, expected);
        assert_refuses(&folder, &check("--initrd initrd --disk disk"), expected);
    }
    assert_warns_and_refuses(&folder, &check("--initrd initrd"), &["root-missing"], &[xfs]);
    let options = ["XFS_FS", "DMA_RESTRICTED_POOL", "ARM_PKVM_GUEST", "INIT_ON_ALLOC_DEFAULT_ON"];
    folder.write("config", options.map(|it| format!("CONFIG_{it}=y\n")).concat().as_bytes());
    assert_warns(&folder, &check("--initrd initrd --disk disk --kernel-config config"), &[]);
}

#[test]
fn a_root_without_an_initrd_is_refused_for_linux() {
    let (folder, misfit) = (packed(), ["initramfs-misfit: no --initrd is there"]);
    let sign = format!("{SIGN} {ROOT} -o guest");
    folder.write("root", &[0; 4096]);
    assert_warns(&folder, &sign, &misfit);
    linux_with(&folder, "");
    assert_refuses(&folder, &sign, &misfit);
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
