//! The UEFI firmware that a device runs under in QEMU, and how that gets the ROM.

use std::fs;
use std::os::fd::AsFd;
use std::path::{self, Path};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use files::content::Content;
use files::{Scratch, Want};
use qemu::option;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use crate::built;

/// The text with which the ROM starts its first line.
pub const BANNER: &str = "rom: ";

/// A firmware image that QEMU can run from flash.
pub struct Uefi<'a> {
    path: &'a Path,
    is_edk2: bool,
}

impl<'a> Uefi<'a> {
    pub fn open(path: &'a Path) -> Result<Self> {
        let name = path.display();
        ensure!(
            path.is_file(),
            "{name} is not there; on Debian it is in the package qemu-efi-aarch64 or u-boot-qemu"
        );
        let content = Content::at(path);
        let checked = content.as_ref().map_or(Ok(()), |it| Want::Uefi.demand(it));
        checked.with_context(|| format!("--uefi {name}"))?;
        Ok(Self { path, is_edk2: content.is_some_and(|it| it.is_edk2()) })
    }

    /// Gives `qemu` the firmware, and the ROM for it to start. EDK II takes that as QEMU's kernel.
    /// Any other firmware finds it where UEFI looks on a removable disk.
    pub fn add_to(&self, qemu: &mut Command, folder: &Scratch) -> Result<()> {
        let disk = folder.path.join("rom");
        let rom = disk.join("EFI/BOOT/BOOTAA64.EFI");
        fs::create_dir_all(disk.join("EFI/BOOT"))?;
        fs::write(&rom, built!("rom.efi"))?;
        // Only without ACPI does EDK II pass its tree on.
        qemu.args(["-machine", "virtualization=on,acpi=off"]);
        qemu.arg("-bios").arg(path::absolute(self.path)?);
        if self.is_edk2 {
            qemu.arg("-kernel").arg(rom);
        } else {
            // U-Boot tries virtio-mmio before PCI, so it starts nothing from the device's own disk.
            let driver = "node-name=rom,read-only=on,driver=vvfat,dir=";
            qemu.arg("-blockdev").arg(option(driver, &disk)?);
            qemu.args(["-device", "virtio-blk-device,drive=rom"]);
        }
        Ok(())
    }

    /// The error for a firmware that has not started the ROM, and `how` it has ended.
    pub fn failure(&self, how: &str) -> anyhow::Error {
        anyhow::anyhow!(
            "--uefi {}: the firmware has {how} without starting the ROM; its own output is above. \
             It must be for QEMU's virt, and start EFI/BOOT/BOOTAA64.EFI from a virtio disk",
            self.path.display()
        )
    }
}

/// Whether the ROM is silent on its `line` to the board for all of `limit`.
pub fn stays_silent(line: impl AsFd, limit: Duration) -> bool {
    let limit = Timespec::try_from(limit).ok();
    retry_on_intr(|| poll(&mut [PollFd::new(&line, PollFlags::IN)], limit.as_ref())) == Ok(0)
}
