//! The host's side of a boot: lays out the VM, writes its device tree, and runs a VMM.

pub mod crosvm;
mod ending;
pub mod layout;
pub mod model;
pub mod network;
pub mod obstacles;
pub mod pkvm;
pub mod qemu;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use command::values::{between, instance_id};
use dtbo_apply::{Node, Tree};

pub use self::ending::Ending;
use self::network::Network;
use crate::overlays::apply_all;

/// The flags of `run` and `check` that describe the VM: its files, CPUs, memory and disks.
#[derive(Clone, clap::Args)]
pub struct VmFlags {
    /// The firmware with its config data, from `pack`
    #[arg(long, value_name = "F")]
    pub image: PathBuf,
    /// The signed kernel
    #[arg(long, value_name = "F")]
    pub kernel: PathBuf,
    /// The initrd
    #[arg(long, value_name = "F")]
    pub initrd: Option<PathBuf>,
    /// The host's kernel arguments, after panic=-1. Only a debuggable guest gets all of them
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    append: Option<String>,
    /// An overlay for the host's finished tree, which the firmware does not trust: compiled, or
    /// as source; may be repeated
    #[arg(long = "overlay", value_name = "F")]
    overlays: Vec<PathBuf>,
    /// The 64 bytes that name this instance of the guest
    #[arg(long, value_name = "HEX", value_parser = instance_id)]
    instance_id: Option<[u8; 64]>,
    /// Leave rollback protection to a guest that is signed as able to do it; that guest then gets
    /// lasting secrets
    #[arg(long, requires = "instance_id")]
    defer_rollback_protection: bool,
    /// The number of CPUs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = between::<1, 512>)]
    pub cpus: u64,
    /// The guest's RAM [default: 512, or more for a guest that needs it]
    #[arg(long, value_name = "MIB", value_parser = between::<4, { 1 << 20 }>)]
    pub memory: Option<u64>,
    /// A raw disk image or a block device, attached as virtio-blk on PCI; may be repeated
    #[arg(long = "disk", value_name = "F")]
    pub disks: Vec<PathBuf>,
    /// The MiB of memory that the guest's initrd needs, once that is known.
    #[arg(skip)]
    pub needed_mib: Option<u64>,
}

impl VmFlags {
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let others = self.initrd.iter().chain(&self.overlays).chain(&self.disks);
        [&self.image, &self.kernel].into_iter().chain(others).map(PathBuf::as_path)
    }

    pub fn has_overlays(&self) -> bool {
        !self.overlays.is_empty()
    }

    /// Adds the arguments, the instance ID and the overlays to a host's tree that is otherwise
    /// complete. It came from `file`, or else from a VMM.
    pub fn finish_tree(&self, mut tree: Tree, file: Option<&Path>) -> Result<Vec<u8>> {
        if let Some(text) = &self.append {
            let chosen = tree.root_mut().ensure_child("chosen");
            let before = chosen.property("bootargs").unwrap_or_default();
            let before = before.split(|&byte| byte == 0).next().unwrap_or_default();
            chosen.set("bootargs", &[before, b" ", text.as_bytes(), b"\0"].concat());
        }
        self.write_untrusted(tree.root_mut());
        apply_all(tree, file, &self.overlays)?.to_bytes().context("the host's tree")
    }

    /// Adds `/avf/untrusted`, if there is anything to say in it.
    fn write_untrusted(&self, root: &mut Node) {
        if let Some(id) = &self.instance_id {
            let node = root.ensure_child("avf").ensure_child("untrusted").set("instance-id", id);
            if self.defer_rollback_protection {
                node.set("defer-rollback-protection", &[]);
            }
        }
    }
}

/// All that `run` asks of any VMM.
pub struct Launch<'a> {
    pub flags: &'a VmFlags,
    pub network: &'a Network,
    /// How long the VM may run.
    pub limit: Option<Duration>,
    /// The user's own arguments for the VMM.
    pub extra: &'a [OsString],
}
