//! Sample keys, and sample images around Debian's kernel.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use avb::sign::SigningKey;
use dtbo_apply::Tree;
use file_formats::kernel::Kernel;
use file_formats::modules::Modules;
use file_formats::{android, initramfs};
use files::{Access, MIB, Scratch, key};
use processes::child;
use pvmfw_core::{Platform, Slot};

use super::{RECOVERY, image};
use crate::built;

pub const SYSTEM: &[u8] = built!("device-system");
const ARGUMENTS: &str = "quiet panic=-1";

/// Makes the sample keys in `folder`. They have only 2048 bits, so that they are quick to make.
pub fn keys(folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    for name in ["root", "bl2", "avb", "mfg", "rma", "ota", "guest"] {
        let pem = SigningKey::generate(2048)?.to_pem()?;
        files::write(&folder.join(format!("{name}.pem")), pem.as_bytes(), Access::NewSecret)?;
    }
    Ok(())
}

/// Makes the sample images in `folder`. `linux` is an unpacked kernel package. The sample pvmfw
/// boots guests that `guest_key` has signed.
pub fn images(folder: &Path, linux: Option<&Path>, guest_key: &Path) -> Result<()> {
    let mut pvmfw = built!("pvmfw.bin").to_vec();
    let key =
        key::read_public(guest_key).context("the sample pvmfw needs the key of its guests")?;
    Slot::new(Platform::QemuVirt, &key).write(&mut pvmfw)?;
    let linux = linux.map_or_else(fetch_linux, |path| Ok(path.into()))?;
    // For fastbootd's line to the host.
    let modules = Modules::for_root(&linux, ["virtio_mmio", "virtio_console"])?;
    let kernel = debian_kernel::find_image(&linux, modules.release().unwrap_or_default())?;
    let kernel = legacy_lz4::pack(&Kernel::read(&kernel)?.bytes);
    let (init, modules) =
        (initramfs::build(Some(SYSTEM), &[])?, initramfs::build(None, &modules.into_files())?);
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
    fragment.ensure_child("__overlay__").ensure_child("sample").set_str("hello", "hello from dtbo");

    fs::create_dir(folder)?;
    for (name, bytes) in [
        ("boot", android::boot(&kernel, &init, ARGUMENTS)?),
        ("vendor_boot", android::vendor_boot(&modules, "")?),
        ("dtbo", android::dtbo(&overlay.to_bytes()?)?),
        ("pvmfw", android::boot(&pvmfw, &[], "")?),
        (RECOVERY, android::boot(&kernel, &[modules, init].concat(), ARGUMENTS)?),
    ] {
        files::write(&image(folder, name), &bytes, Access::Public)?;
    }
    let folders = ["data", "dev", "proc", "product", "sbin", "sys", "vendor"];
    file_system(&image(folder, "system"), "6M", &folders, "sbin/init", SYSTEM)?;
    for name in ["vendor", "product"] {
        file_system(
            &image(folder, name),
            "1M",
            &[],
            "hello",
            format!("hello from {name}").as_bytes(),
        )?;
    }
    Ok(())
}

fn fetch_linux() -> Result<PathBuf> {
    debian_kernel::fetch("linux-image-cloud-arm64", None)
        .context("cannot fetch Debian's kernel; give an unpacked one with --linux")
}

/// Makes an ext4 image with these folders and one file.
fn file_system(
    path: &Path,
    size: &str,
    folders: &[&str],
    name: &str,
    content: &[u8],
) -> Result<()> {
    let root = Scratch::new()?;
    folders.iter().try_for_each(|folder| fs::create_dir(root.path.join(folder)))?;
    fs::write(root.path.join(name), content)?;
    fs::set_permissions(root.path.join(name), Permissions::from_mode(0o755))?;
    // mke2fs is usually not on the PATH of a user other than root.
    let program =
        ["/usr/sbin/mke2fs", "/sbin/mke2fs"].into_iter().find(|it| Path::new(it).exists());
    let mut mke2fs = Command::new(program.unwrap_or("mke2fs"));
    mke2fs.args(["-q", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-d"]).arg(&root.path);
    let remedy = "is not installed; on Debian it is in the package e2fsprogs";
    child::output(mke2fs.arg(path).arg(size).stdin(Stdio::null()), remedy, MIB).map(drop)
}
