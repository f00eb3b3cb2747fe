//! The ramdisk's init. It mounts the slot through dm-verity, and starts the init there.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, io};

use anyhow::{Context, Result, anyhow, ensure};
use loader_core::bl2::HASH_TREES;
use loader_core::vbmeta::{Metadata, Unchecked};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount, mount_move};
use rustix::system::finit_module;

use crate::device::{self, BootDisk, loader_key};
use crate::health::is_corrupted;
use crate::mapper::Mapper;

const INIT: &str = "/sbin/init";

pub fn run() -> Result<()> {
    mount_kernel("")?;
    for name in fs::read_to_string("/modules").unwrap_or_default().split_terminator('\0') {
        // A driver may refuse a CPU that lacks its instructions.
        if let Err(error) = finit_module(File::open(name)?, c"", 0) {
            eprintln!("system: cannot load {name}: {error}");
        }
    }
    if loader_key("force_normal_boot").is_err() {
        return crate::sample::recovery();
    }
    let mut watcher = Command::new("/init").arg0("watch").spawn()?;
    let error = start_system().unwrap_or_else(|error| error);
    if is_corrupted() {
        watcher.wait()?;
    }
    Err(error)
}

fn mount_kernel(root: &str) -> Result<()> {
    for (kind, folder) in [("devtmpfs", "dev"), ("proc", "proc"), ("sysfs", "sys")] {
        let folder = format!("{root}/{folder}");
        mount(kind, &folder, kind, MountFlags::empty(), None)
            .with_context(|| format!("cannot mount {folder}"))?;
    }
    Ok(())
}

/// Mounts the slot's file systems, and becomes the init there. It returns only on a failure.
fn start_system() -> Result<anyhow::Error> {
    let (mut disk, suffix) = (BootDisk::find()?, device::slot()?.suffix());
    // The loader has verified them, and their digest shows that these are the same ones.
    let metadata = Metadata::read(&mut disk.drive()?, "vbmeta", suffix, &mut Unchecked)?;
    ensure!(
        hex::encode(metadata.digest()?.2) == loader_key("vbmeta.digest")?,
        "the vbmeta is not the one that the loader verified"
    );
    for name in HASH_TREES {
        // A stock layout may lack `vendor` or `product`.
        let is_on_disk = disk.drive()?.partition(&format!("{name}{suffix}")).is_ok();
        if name != "system" && !is_on_disk && metadata.hash_tree(name)?.is_none() {
            continue;
        }
        let folder = if name == "system" { "/root".into() } else { format!("/root/{name}") };
        let mut open = || {
            let mut node = disk.node(&format!("{name}{suffix}"))?;
            if !metadata.are_hash_trees_disabled() {
                let tree = metadata.hash_tree(name)?.context("no hash tree covers it")?;
                node = Mapper::open()?.map(name, &node, &tree)?;
            }
            let kinds = fs::read_to_string("/proc/filesystems")?;
            let flags = MountFlags::RDONLY | MountFlags::SILENT;
            let mut failure = anyhow!("it holds no file system that can be read");
            for kind in kinds.lines().filter_map(|line| line.strip_prefix('\t')) {
                match mount(&node, &folder, kind, flags, None) {
                    Ok(()) => return Ok(()),
                    Err(Errno::IO) => failure = io::Error::from(Errno::IO).into(),
                    Err(_) => {}
                }
            }
            Err(failure)
        };
        open().with_context(|| format!("cannot mount {name}{suffix}"))?;
    }
    mount_kernel("/root")?;
    env::set_current_dir("/root")?;
    mount_move(".", "/")?;
    std::os::unix::fs::chroot(".")?;
    // A changed block that ended init would end Linux before the watcher had seen it.
    io::copy(&mut File::open(INIT).context(INIT)?, &mut io::sink()).context(INIT)?;
    Ok(anyhow::Error::new(Command::new(INIT).exec()).context(INIT))
}
