//! What Linux's sysfs says about block devices. Without sysfs, no device is found.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

/// Sysfs counts in sectors of this size, whatever the device's own are.
const SECTOR: u64 = 512;

/// A block device, known by its folder in sysfs.
#[derive(PartialEq, Eq)]
pub struct Device(PathBuf);

pub fn is_device(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| it.file_type().is_block_device())
}

impl Device {
    /// The device that `path` names, if it names one.
    pub fn at(path: &Path) -> Option<Self> {
        let number = fs::metadata(path).ok().filter(|_| is_device(path))?.rdev() as _;
        let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
        fs::canonicalize(link).ok().map(Self)
    }

    /// Every loop device that is attached to something.
    pub fn loops() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/sys/block").into_iter().flatten().flatten();
        let devices = entries.filter_map(|entry| fs::canonicalize(entry.path()).ok().map(Self));
        devices.filter(|device| device.backing_file().is_some())
    }

    /// The device's usual path.
    pub fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.0.file_name().unwrap_or_default())
    }

    pub fn size(&self) -> Option<u64> {
        self.number("size")?.checked_mul(SECTOR)
    }

    /// For a partition, the disk that it is a part of, and its offset there.
    pub fn disk(&self) -> Option<(Self, u64)> {
        Some((Self(self.0.parent()?.into()), self.number("start")?.checked_mul(SECTOR)?))
    }

    /// For a loop device, the file that it shows, and its offset there.
    pub fn backing_file(&self) -> Option<(PathBuf, u64)> {
        let mut name = fs::read(self.0.join("loop/backing_file")).ok()?;
        name.pop_if(|last| *last == b'\n');
        Some((OsString::from_vec(name).into(), self.number("loop/offset")?))
    }

    /// Whether the device takes no writes, or holds a file system that is mounted read-only.
    pub fn is_only_read(&self) -> bool {
        let (number, mounts) = (self.text("dev"), fs::read("/proc/self/mountinfo"));
        let mounts = mounts.unwrap_or_default();
        // A mount's third field is its device. Its last has the options of the file system itself,
        // which all mounts of that file system share.
        let is_mounted_read_only = String::from_utf8_lossy(&mounts).lines().any(|mount| {
            let options = mount.rsplit(' ').next().unwrap_or_default();
            mount.split(' ').nth(2) == number.as_deref() && options.split(',').next() == Some("ro")
        });
        is_mounted_read_only || self.number("ro") == Some(1)
    }

    fn text(&self, attribute: &str) -> Option<String> {
        Some(fs::read_to_string(self.0.join(attribute)).ok()?.trim_end().into())
    }

    fn number(&self, attribute: &str) -> Option<u64> {
        self.text(attribute)?.parse().ok()
    }
}
