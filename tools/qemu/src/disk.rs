//! Disks, as virtio-blk on PCI.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use rustix::fs::{Access, access, major, minor};

use crate::option;

/// The bus has 31 free slots of 8 functions each. The first disks get a slot each, and the others
/// share the last slots, which leaves some for other devices.
const WITH_OWN_SLOT: usize = 24;
const FIRST_SHARED_SLOT: usize = 27;
const FUNCTIONS: usize = 8;
pub const MAX_DISKS: usize = WITH_OWN_SLOT + (32 - FIRST_SHARED_SLOT) * FUNCTIONS;

/// Attaches a raw image or a block device, read-only if it cannot be written. The guest finds the
/// disks in the order of their indexes.
pub fn attach(qemu: &mut Command, index: usize, disk: &Path) -> Result<()> {
    let driver = if device_number(disk).is_some() { "host_device" } else { "file" };
    let mode = if is_read_only(disk) { "read-only=on," } else { "" };
    let node =
        format!("node-name=disk{index},{mode}driver=raw,file.driver={driver},file.filename=");
    qemu.arg("-blockdev").arg(option(&node, disk)?);
    let place = index.checked_sub(WITH_OWN_SLOT).map(|shared| {
        let (slot, function) = (FIRST_SHARED_SLOT + shared / FUNCTIONS, shared % FUNCTIONS);
        format!(",multifunction=on,addr={slot:x}.{function}")
    });
    let device = format!("virtio-blk-pci,drive=disk{index}{}", place.unwrap_or_default());
    qemu.args(["-device", &device]);
    Ok(())
}

/// Whether this process cannot write the disk. The permissions of a block device do not show that
/// the device itself is read-only.
pub fn is_read_only(disk: &Path) -> bool {
    let flag = |number| fs::read(format!("/sys/dev/block/{}:{}/ro", major(number), minor(number)));
    access(disk, Access::WRITE_OK).is_err()
        || device_number(disk).is_some_and(|number| flag(number as _).is_ok_and(|it| it == b"1\n"))
}

fn device_number(disk: &Path) -> Option<u64> {
    fs::metadata(disk).ok().filter(|it| it.file_type().is_block_device()).map(|it| it.rdev())
}
