//! Plays the board. Each run of QEMU is one reset.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
use host_support::files::{self, Access, IMAGE, Scratch};
use host_support::qemu::{self, RAM_START, Vm, option};
use host_support::values::between;
use loader_core::avb_ops::Colour;
use loader_core::board::Report;
use loader_core::board::wire::{self, Port};
use loader_core::disk::Drive;
use loader_core::misc::{Slot, Slots};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::built;
use crate::device::{DISK, Device};

/// Both slots' tries and recovery take 7.
const MAX_RESETS: u32 = 12;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-device boot phone
  pvmfw-device boot phone --out-image pvmfw.img")]
pub struct Boot {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Write pvmfw and its config data as the loader left them in memory, for `pvmfw-tool run`. They
    /// hold secrets
    #[arg(long, value_name = "F")]
    out_image: Option<PathBuf>,
    /// The RAM
    #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = between::<128, { 1 << 20 }>)]
    memory: u64,
    /// The UEFI firmware
    #[arg(long, value_name = "F", default_value = "/usr/share/qemu-efi-aarch64/QEMU_EFI.fd")]
    uefi: PathBuf,
    /// More arguments for QEMU
    #[arg(last = true, value_name = "VMM ARGUMENTS")]
    extra: Vec<OsString>,
}

impl Boot {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let mut device = Device::open(&self.folder)?;
        ensure!(
            self.uefi.is_file(),
            "{} is not there; on Debian it is in the package qemu-efi-aarch64",
            self.uefi.display()
        );
        if let Some(output) = &self.out_image {
            device.keep(output)?;
        }
        for resets in 0..=MAX_RESETS {
            let folder = Scratch::new()?;
            if !self.run_once(&mut device, &folder)? {
                note!("the device resets");
                continue;
            }
            let report = device.chip.report().context("the loader has halted")?;
            facts["resets"] = resets.into();
            facts["target"] = if report.is_recovery { "recovery" } else { "system" }.into();
            facts["slot"] = Slot::ALL.get(usize::from(report.slot)).map(Slot::to_string).into();
            facts["boot_state"] =
                Colour::ALL.get(usize::from(report.colour)).map(Colour::to_string).into();
            let has_slot =
                Slots::read(&mut Drive::open(&mut device.disk(false)?)?)?.active().is_some();
            ensure!(has_slot || !report.is_recovery, "no slot is bootable, so recovery has run");
            return self
                .out_image
                .as_ref()
                .map_or(Ok(()), |path| save(&report, &folder.path.join("ram"), path));
        }
        bail!("the device has reset {MAX_RESETS} times, and no system has powered off")
    }

    /// Returns whether the device powered off.
    fn run_once(&self, device: &mut Device, folder: &Scratch) -> Result<bool> {
        Drive::open(&mut device.disk(true)?)?;
        let rom = folder.path.join("rom.efi");
        fs::write(&rom, built!("rom.efi"))?;
        let mut qemu = qemu::machine("max", 1, self.memory);
        // Only without ACPI does the firmware pass its tree on.
        qemu.args(["-machine", "virtualization=on,acpi=off"]);
        qemu.arg("-bios").arg(std::path::absolute(&self.uefi)?).arg("-kernel").arg(rom);
        qemu::attach(&mut qemu, 0, &device.path(DISK))?;
        let line = qemu::socket(&mut qemu, folder, "board")?;
        qemu.args(["-device", "pci-serial,addr=0x10,chardev=board"]);
        if self.out_image.is_some() {
            let ram =
                format!("memory-backend-file,id=ram,share=on,size={}M,mem-path=", self.memory);
            qemu.arg("-object").arg(option(&ram, &folder.path.join("ram"))?);
            qemu.args(["-machine", "memory-backend=ram"]);
        }

        device.chip.reset()?;
        let vm = Vm::start(qemu, folder, &self.extra)?;
        let (line, chip) = (Line(line.accept()?.0), &mut device.chip);
        thread::scope(|scope| {
            scope.spawn(move || while wire::serve(chip, &line).is_ok() {});
            Ok(vm.wait("rom: ")?.0)
        })
    }
}

fn save(report: &Report, ram: &Path, path: &Path) -> Result<()> {
    let [address, size] = report.pvmfw.map(u64::from);
    ensure!(size > 0, "recovery gets no pvmfw, so there is no image to write");
    let mut image = Zeroizing::new(vec![0; IMAGE.check_size(size)?.try_into()?]);
    File::open(ram)?.read_exact_at(
        &mut image,
        address.checked_sub(RAM_START).ok_or(anyhow!("pvmfw is not in RAM"))?,
    )?;
    files::write(path, &image, Access::Secret)?;
    note!("wrote {}: the {size} bytes at {address:#x}", path.display());
    Ok(())
}

struct Line(UnixStream);

impl Port for Line {
    fn send(&self, bytes: &[u8]) -> loader_core::Result {
        (&self.0).write_all(bytes).map_err(loader_core::Error::new)
    }

    fn receive(&self, buffer: &mut [u8]) -> loader_core::Result {
        (&self.0).read_exact(buffer).map_err(loader_core::Error::new)
    }
}
