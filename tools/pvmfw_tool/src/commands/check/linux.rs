//! Whether Linux gets anywhere once the firmware has started it. The firmware looks at none of
//! this, so none of it is a refusal.

use std::path::{Path, PathBuf};

use anyhow::Result;
use file_formats::kernel_config::KernelConfig;
use pvmfw_core::Platform;
use serde_json::Value;

use super::steps::Seen;
use super::warnings::guest_files;
use crate::commands::arguments::root_type;
use crate::hazards::dma;
use crate::hazards::initramfs::{self, RootType};
use crate::hazards::linux::Linux;

/// `facts` has the guest's command line already.
pub fn print(
    seen: &Seen<'_>,
    disks: &[PathBuf],
    config: Option<(&Path, KernelConfig)>,
    facts: &mut Value,
) -> Result<()> {
    let command_line = facts["command_line"].as_str().unwrap_or_default();
    let (disk, stated) = (root_disk(disks, command_line)?, root_type(command_line));
    let (kernel, initrd) = guest_files(seen)?;
    let Some(linux) = Linux::of(kernel, config) else { return Ok(()) };
    facts["linux"]["release"] = linux.release().into();
    // QEMU has no protected VMs.
    if seen.slot.platform == Platform::Crosvm {
        let finding = dma::warn(&linux);
        if finding["able"] == true {
            let (_, going_by) = linux.source.names();
            report!("the kernel can do DMA in a protected VM, going by {going_by}")?;
        }
        facts["linux"]["protected_dma"] = finding;
    }
    if let Some(initrd) = initrd {
        let found = disk.map_or(Ok(None), verity::file_system_driver)?;
        let root = RootType { found, stated: stated.as_deref() };
        initramfs::warn("initramfs", initrd, &linux, &root);
    }
    Ok(())
}

/// The disk that has the signed root hash. Warns if there is such a hash, and no such disk.
fn root_disk<'a>(disks: &'a [PathBuf], command_line: &str) -> Result<Option<&'a Path>> {
    let mut words = command_line.split(' ');
    let Some(signed) = words.find_map(|it| it.strip_prefix("roothash=")) else { return Ok(None) };
    for path in disks {
        if verity::examine(path)?.is_some_and(|(_, root)| hex::encode(root) == signed) {
            return Ok(Some(path));
        }
    }
    warning!("no --disk has the signed root hash; give the --out-rootfs of this very kernel");
    Ok(None)
}
