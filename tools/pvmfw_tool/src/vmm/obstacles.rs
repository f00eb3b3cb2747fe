//! What keeps a VMM from starting a VM, though the firmware would never learn of it. `check` and
//! `run` both ask here, and so agree.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use files::disk::Snapshot;
use files::in_use::{Purpose, claim};
use files::{INITRD, KERNEL};
use pvmfw_core::Platform;

use super::VmFlags;

/// crosvm's bus has 31 free slots, and crosvm uses one even without a disk.
const MAX_CROSVM_DISKS: usize = 30;
/// QEMU loads a file with one `read`, and Linux returns no more than this from one.
const MAX_QEMU_LOAD: u64 = 0x7fff_f000;

/// Fails for flags with which the VM can never start.
pub fn lasting(flags: &VmFlags, platform: Platform) -> Result<()> {
    let is_qemu = platform == Platform::QemuVirt;
    let initrd = flags.initrd.iter().map(|path| (INITRD, path));
    for (kind, path) in [(KERNEL, &flags.kernel)].into_iter().chain(initrd) {
        let (size, name) = (kind.size(path)?, kind.describe(path));
        ensure!(
            !is_qemu || size <= MAX_QEMU_LOAD,
            "{name} has {size} bytes, and QEMU loads at most {MAX_QEMU_LOAD}"
        );
    }

    let count = flags.disks.len();
    let limit = if is_qemu { qemu::MAX_DISKS } else { MAX_CROSVM_DISKS };
    ensure!(count <= limit, "a VM on {platform} takes at most {limit} disks, not {count}");
    for (index, disk) in flags.disks.iter().enumerate() {
        Snapshot::open(disk)?;
        if let Some(other) = flags.disks[..index].iter().find(|other| files::overlap(other, disk)) {
            let (disk, other) = (describe(disk), describe(other));
            ensure!(disk != other, "{disk} is given twice; give it once, or give a copy");
            bail!("{disk} is stored in the same bytes as {other}; give one of them, or a copy");
        }
        if qemu::is_read_only(disk) {
            note!("{} cannot be written, so it is read-only for the guest", describe(disk));
        }
    }
    Ok(())
}

/// Fails while something else may write one of the disks. A VMM does not notice a mount itself.
pub fn present(flags: &VmFlags) -> Result<()> {
    let is_free = |disk: &Path| claim(disk, Purpose::Read).with_context(|| describe(disk));
    flags.disks.iter().try_for_each(|disk| is_free(disk).map(drop))
}

pub fn describe(disk: &Path) -> String {
    format!("disk {}", disk.display())
}
