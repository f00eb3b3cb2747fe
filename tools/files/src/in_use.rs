//! Opens a disk that no mount or VM is using, and keeps VMs away until the file is closed.
//!
//! Each user of a disk shows itself in another way. A mount holds its block device exclusively, and
//! the device of a mounted image is a loop device. crosvm takes a `flock`. QEMU locks single bytes.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{FlockOperation, OFlags, fcntl_lock};
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::block::{self, Device};
use super::{disk, overlap};

/// QEMU locks the byte at this offset while it reads an image, and the next while it may write.
const QEMU_READS: u64 = 100;
const QEMU_WRITES: u64 = 101;

/// udev locks a block device for a moment after each change, so a device gets this many tries.
const DEVICE_TRIES: u32 = 20;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Others may go on reading the disk, but none may write it.
    Read,
    /// No one else may use the disk.
    Write,
}

/// Opens a file or a block device, or says who is using it.
///
/// The lock that keeps QEMU away ends when this process closes any descriptor of the same file, so
/// do not open the path again while the result is in use.
pub fn claim(path: &Path, purpose: Purpose) -> Result<File> {
    disk::check_kind(path)?;
    check_other_views(path, purpose)?;
    let file = open_unmounted(path, purpose, purpose == Purpose::Write)?;
    lock(&file, path, purpose)?;
    Ok(file)
}

/// Looks for users of the same bytes under another name: a loop device on top of `path`, or the
/// file under it.
fn check_other_views(path: &Path, purpose: Purpose) -> Result<()> {
    let own = Device::at(path).map(|it| it.disk().map_or(it, |(whole, _)| whole));
    if let Some((backing, _)) = own.as_ref().and_then(Device::backing_file)
        && backing.is_file()
        && let Ok(file) = File::open(&backing)
    {
        lock(&file, &backing, purpose)
            .with_context(|| format!("it is a view of {}", backing.display()))?;
    }
    for device in Device::loops().filter(|it| Some(it) != own.as_ref()) {
        let node = device.node();
        // A container may see a loop device in sysfs, and have no node for it.
        let view =
            if node.exists() { Some(node.clone()) } else { device.backing_file().map(|it| it.0) };
        let is_harmless = || purpose == Purpose::Read && device.is_only_read();
        if view.is_some_and(|view| overlap::overlap(&view, path)) && !is_harmless() {
            let name = node.display();
            open_unmounted(&node, purpose, false)
                .and_then(|file| lock(&file, &node, purpose))
                .with_context(|| format!("it is attached to {name} (`losetup -d` detaches it)"))?;
        }
    }
    Ok(())
}

/// Opens a block device exclusively, which fails if it is mounted and keeps it from being mounted.
fn open_unmounted(path: &Path, purpose: Purpose, is_writable: bool) -> Result<File> {
    let flags = if block::is_device(path) { OFlags::EXCL } else { OFlags::empty() };
    let mut options = File::options();
    match options.read(true).write(is_writable).custom_flags(flags.bits() as _).open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            ensure!(
                purpose == Purpose::Read && Device::at(path).is_some_and(|it| it.is_only_read()),
                "it is mounted, or otherwise in use; unmount it first"
            );
            Ok(File::open(path)?)
        }
        opened => Ok(opened?),
    }
}

/// Locks the disk against crosvm and QEMU. It fails only if another process holds a lock: on a file
/// system without locks, no VM can hold one.
fn lock(file: &File, path: &Path, purpose: Purpose) -> Result<()> {
    const HELD: &str = "a running VM or another program holds it; stop that first";
    let attempt =
        || if purpose == Purpose::Read { file.try_lock_shared() } else { file.try_lock() };
    let mut tries = if block::is_device(path) { DEVICE_TRIES } else { 1 };
    while let Err(TryLockError::WouldBlock) = attempt() {
        tries -= 1;
        ensure!(tries > 0, HELD);
        thread::sleep(PAUSE);
    }

    // QEMU does not start while another process has a lock on its bytes.
    let _ = fcntl_lock(file, FlockOperation::NonBlockingLockShared);
    let start = if purpose == Purpose::Read { QEMU_WRITES } else { QEMU_READS };
    let bytes = Flock { start, length: QEMU_WRITES + 1 - start, ..FlockType::WriteLock.into() };
    match fcntl_getlk(file, &bytes) {
        // A lock on the whole file is that of another command like this one, which only reads.
        Ok(Some(found)) if found.start >= QEMU_READS => bail!(HELD),
        _ => Ok(()),
    }
}
