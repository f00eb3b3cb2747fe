//! What the loader has told this system, and the disk that it came from.

use std::fs::{self, File};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use loader_core::disk::{Drive, FileDisk};
use loader_core::misc::BootSlot;

const WAIT_SECONDS: u32 = 30;

/// The value of one of the loader's `androidboot.` keys. The loader puts its keys first on the
/// command line, so the first match counts.
pub fn loader_key(key: &str) -> Result<String> {
    let name = format!("androidboot.{key}");
    argument(&name)?.with_context(|| format!("the loader gave no {name}="))
}

/// The value of the first kernel argument with this name.
pub fn argument(name: &str) -> Result<Option<String>> {
    let (line, prefix) = (fs::read_to_string("/proc/cmdline")?, format!("{name}="));
    Ok(line.split_whitespace().find_map(|word| word.strip_prefix(&prefix)).map(Into::into))
}

/// The slot that runs.
pub fn slot() -> Result<BootSlot> {
    BootSlot::named(&loader_key("slot_suffix")?).context("the loader named no slot")
}

/// The disk that has the vbmeta which the loader verified.
pub struct BootDisk {
    pub disk: FileDisk,
    path: String,
}

impl BootDisk {
    pub fn find() -> Result<Self> {
        let wanted = loader_key("vbmeta.device")?;
        for _ in 0..100 * WAIT_SECONDS {
            let mut disks =
                fs::read_dir("/sys/block")?.flatten().filter_map(|it| Self::open(it.path()));
            let found = disks.find_map(|mut found| {
                let drive = Drive::open(&mut found.disk).ok()?;
                let is_it =
                    drive.partitions().iter().any(|it| wanted == format!("PARTUUID={}", it.guid));
                is_it.then_some(found)
            });
            if let Some(found) = found {
                return Ok(found);
            }
            thread::sleep(Duration::from_millis(10));
        }
        bail!("there is no disk with {wanted} after {WAIT_SECONDS} seconds")
    }

    fn open(folder: PathBuf) -> Option<Self> {
        let path = format!("/dev/{}", folder.file_name()?.to_str()?);
        let block_size = fs::read_to_string(folder.join("queue/logical_block_size")).ok()?;
        let file = File::options().read(true).write(true).open(&path).ok()?;
        Some(Self { disk: FileDisk::new(file, block_size.trim().parse().ok()?).ok()?, path })
    }

    pub fn drive(&mut self) -> Result<Drive<'_>> {
        Ok(Drive::open(&mut self.disk)?)
    }

    /// The path in `/dev` of the partition `name`.
    pub fn node(&mut self, name: &str) -> Result<String> {
        let number = self.drive()?.partition(name)?.number;
        let joint = if self.path.ends_with(|c: char| c.is_ascii_digit()) { "p" } else { "" };
        Ok(format!("{}{joint}{number}", self.path))
    }
}
