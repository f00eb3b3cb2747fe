//! Whether Linux gets anywhere once the firmware has started it. The firmware looks at none of
//! this.

use std::path::{Path, PathBuf};

use anyhow::Result;
use file_formats::kernel_config::KernelConfig;
use pvmfw_core::Platform;
use serde_json::Value;
use terminal::{Code, Concerns};

use super::hazards::guest_files;
use super::steps::Seen;
use crate::commands::arguments::root_type;
use crate::hazards::initramfs::{self, RootType};
use crate::hazards::linux::Linux;
use crate::hazards::{SignedFacts, dma, memory};

/// `facts` has the guest's command line already.
pub fn print(
    seen: &Seen<'_>,
    disks: &[PathBuf],
    config: Option<(&Path, KernelConfig)>,
    is_debuggable: bool,
    found: &mut Concerns,
    facts: &mut Value,
) -> Result<()> {
    let command_line = facts["command_line"].as_str().unwrap_or_default();
    let (disk, stated) = (root_disk(disks, command_line, found)?, root_type(command_line));
    let (kernel, initrd) = guest_files(seen)?;
    let (guest, linux) = (SignedFacts::read(kernel)?, Linux::of(kernel, config, found));
    if !is_debuggable {
        memory::check_clearing(&guest, linux.as_ref(), found);
    }
    let Some(linux) = linux else { return Ok(()) };
    facts["linux"]["release"] = linux.release().into();
    // QEMU has no protected VMs.
    if seen.slot.platform == Platform::Crosvm {
        let finding =
            dma::check(&linux, !disks.is_empty() || guest.has_argument("roothash="), found);
        if finding["able"] == true {
            let (_, going_by) = linux.source.names();
            report!("the kernel can do DMA in a protected VM, going by {going_by}")?;
        }
        facts["linux"]["protected_dma"] = finding;
    }
    if let Some(initrd) = initrd {
        let driver = disk.map_or(Ok(None), verity::file_system_driver)?;
        let root = RootType { found: driver, stated: stated.as_deref() };
        initramfs::check("initramfs", initrd, &linux, &root, found);
    }
    Ok(())
}

/// The disk that has the signed root hash. Refuses disks of which none has it.
fn root_disk<'a>(
    disks: &'a [PathBuf],
    command_line: &str,
    found: &mut Concerns,
) -> Result<Option<&'a Path>> {
    let mut words = command_line.split(' ');
    let Some(signed) = words.find_map(|it| it.strip_prefix("roothash=")) else { return Ok(None) };
    for path in disks {
        if verity::examine(path)?.is_some_and(|(_, root)| hex::encode(root) == signed) {
            return Ok(Some(path));
        }
    }
    let message = "no --disk has the signed root hash; give the --out-rootfs of this very kernel";
    found.danger_if(!disks.is_empty(), Code::RootMissing, message);
    Ok(None)
}
