//! `boot`: runs a device in QEMU, and serves it its fuses and secure element. Each reset of the
//! device starts a new QEMU.

use std::ffi::OsString;
use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use command::values::{between, one_of};
use files::content::Content;
use files::{Access, IMAGE, Scratch, Want};
use loader_core::avb_ops::Colour;
use loader_core::board::Report;
use loader_core::board::wire::{self, Stream};
use loader_core::demand;
use loader_core::disk::Drive;
use loader_core::misc::{BootSlot, Request};
use qemu::{RAM_START, Vm, option};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::console::{self, Refusal, STAGES, SYSTEM, UPDATE, explain};
use crate::device::{DISK, Device};
use crate::relay;
use crate::uefi::{BANNER, Uefi, stays_silent};

/// The most resets before the command gives up. Going through both slots' tries to recovery takes
/// 7, and two slots and a recovery that cannot be read take 9.
const MAX_RESETS: u32 = 12;
const MODES: [(&str, Request); 3] = [
    ("recovery", Request::Recovery),
    ("bootloader", Request::Bootloader),
    ("fastbootd", Request::Fastbootd),
];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-device boot phone
  pvmfw-device boot phone --out-image pvmfw.img
  pvmfw-device boot phone --uefi /usr/lib/u-boot/qemu_arm64/u-boot.bin
  pvmfw-device boot phone --sideload update.bin
  pvmfw-device boot phone --into bootloader --listen 127.0.0.1:5554")]
pub struct Boot {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Write pvmfw and its config data as the loader left them in memory, for `pvmfw-tool run`.
    /// They hold secrets
    #[arg(long, value_name = "F")]
    out_image: Option<PathBuf>,
    /// Start there, and not in a system
    #[arg(long, value_name = "MODE", value_parser = one_of(MODES))]
    into: Option<Request>,
    /// Where fastboot listens, if the device gets there [default: it then halts]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Attach a package as a disk, for the sample system to apply
    #[arg(long, value_name = "PACKAGE")]
    update: Option<PathBuf>,
    /// Attach a package as a disk, and have recovery apply it
    #[arg(long, value_name = "PACKAGE", conflicts_with_all = ["update", "into"])]
    sideload: Option<PathBuf>,
    /// Have recovery do a factory reset: the user's data goes, and every guest gets new secrets
    #[arg(long, conflicts_with_all = ["update", "into", "sideload", "out_image"])]
    wipe_data: bool,
    /// The RAM
    #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = between::<128, { 1 << 20 }>)]
    memory: u64,
    /// The UEFI firmware: EDK II, or U-Boot
    #[arg(long, value_name = "F", default_value = "/usr/share/qemu-efi-aarch64/QEMU_EFI.fd")]
    uefi: PathBuf,
    /// The time in which the firmware must start the ROM
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = between::<1, 86400>)]
    uefi_timeout: u64,
    /// More arguments for QEMU
    #[arg(last = true, value_name = "VMM ARGUMENTS")]
    extra: Vec<OsString>,
}

impl Boot {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let mut device = Device::open(&self.folder)?;
        let uefi = Uefi::open(&self.uefi)?;
        if let Some(output) = &self.out_image {
            device.check_output(output)?;
        }
        if let Some(path) = self.package() {
            files::disk::open(path).with_context(|| format!("package {}", path.display()))?;
            // The verdict is the device's, which knows only that this is no package.
            if let Some(why) = Content::at(path).and_then(|it| Want::Update.mismatch(&it)) {
                warning!(UnusualInput, "package {}: {why}", path.display());
            }
        }
        let listener = self.listen.map(relay::listen).transpose()?;
        let request = self.into.or(self.sideload.as_ref().map(|_| Request::Recovery));
        if let Some(request) = request {
            request.write(&mut Drive::open(&mut device.disk(true)?)?)?;
        }
        if self.wipe_data {
            Request::ask_for_wipe(&mut Drive::open(&mut device.disk(true)?)?)?;
        }
        let (mut resets, mut unattended, mut refusals) = (0, 0, Vec::new());
        while unattended <= MAX_RESETS {
            let folder = Scratch::new()?;
            let was_asked =
                Request::read(&mut Drive::open(&mut device.disk(true)?)?)? != Request::Nothing;
            let (has_powered_off, console) =
                self.run_once(&mut device, &uefi, &folder, listener.as_ref())?;
            refusals.extend(console::refusals(&console).iter().map(Refusal::to_json));
            facts["refusals"] = refusals.clone().into();
            if has_powered_off {
                if console.contains("\nsystem: halted: ") {
                    return Err(explain(&console, &[SYSTEM], "the system has halted"));
                }
                // If nothing has started, it is the loader that knows why.
                let report = device.chip.report();
                let sources = if report.is_some() { &[UPDATE][..] } else { &STAGES };
                let fail = |message| Err(explain(&console, sources, message));
                if self.package().is_some() && !console.contains("\nupdate: slot ") {
                    return fail("the device has not taken the update");
                }
                if self.wipe_data && !console.contains("\nrecovery: the user's data is wiped") {
                    return fail("recovery has not said that it wiped the user's data");
                }
                facts["resets"] = resets.into();
                let Some(report) = report else { return fail("the loader has halted") };
                return self.conclude(&report, was_asked, &folder, facts);
            }
            note!("the device resets");
            // Someone at fastboot may reset as often as they like.
            let is_attended = was_asked && listener.is_some();
            (resets, unattended) = (resets + 1, if is_attended { 0 } else { unattended + 1 });
        }
        bail!("the device has reset {MAX_RESETS} times, and no system has powered off")
    }

    fn package(&self) -> Option<&Path> {
        self.update.as_deref().or(self.sideload.as_deref())
    }

    /// Notes in `facts` what has run, and writes `--out-image`. A recovery that nobody `was_asked`
    /// for is a refusal.
    fn conclude(
        &self,
        report: &Report,
        was_asked: bool,
        folder: &Scratch,
        facts: &mut Value,
    ) -> Result<()> {
        facts["target"] = if report.is_recovery { "recovery" } else { "system" }.into();
        facts["slot"] = BootSlot::ALL.get(usize::from(report.slot)).map(BootSlot::to_string).into();
        facts["boot_state"] =
            Colour::ALL.get(usize::from(report.colour)).map(Colour::to_string).into();
        demand!(
            was_asked || !report.is_recovery,
            NoBootableSlot,
            "no slot is bootable, so recovery has run"
        );
        self.out_image.as_ref().map_or(Ok(()), |path| save(report, &folder.path.join("ram"), path))
    }

    /// Runs QEMU until the device resets or powers off. Returns whether it powered off, and the
    /// start of its console.
    fn run_once(
        &self,
        device: &mut Device,
        uefi: &Uefi<'_>,
        folder: &Scratch,
        listener: Option<&TcpListener>,
    ) -> Result<(bool, String)> {
        let mut qemu = qemu::machine("max", 1, self.memory);
        uefi.add_to(&mut qemu, folder)?;
        qemu::attach(&mut qemu, 0, &device.path(DISK))?;
        let line = qemu::socket(&mut qemu, folder, "board")?;
        qemu.args(["-device", "pci-serial,addr=0x10,chardev=board"]);
        if let Some(path) = self.package() {
            let driver = "node-name=update,read-only=on,driver=raw,file.driver=file,file.filename=";
            qemu.arg("-blockdev").arg(option(driver, path)?);
            qemu.args(["-device", "virtio-blk-pci,drive=update,serial=update"]);
        }
        let fastboot = listener.map(|_| qemu::socket(&mut qemu, folder, "fastboot")).transpose()?;
        if fastboot.is_some() {
            qemu.args([
                "-device",
                "virtio-serial-device,max_ports=1",
                "-device",
                "virtconsole,chardev=fastboot",
            ]);
        }
        if self.out_image.is_some() {
            let ram =
                format!("memory-backend-file,id=ram,share=on,size={}M,mem-path=", self.memory);
            qemu.arg("-object").arg(option(&ram, &folder.path.join("ram"))?);
            qemu.args(["-machine", "memory-backend=ram"]);
        }

        device.chip.reset()?;
        let vm = Vm::start(qemu, folder, &self.extra)?;
        let (line, chip) = (Stream(line.accept()?.0), &mut device.chip);
        let (limit, mut is_silent) = (Duration::from_secs(self.uefi_timeout), false);
        let ended = thread::scope(|scope| {
            if let Some((listener, line)) = listener.zip(fastboot) {
                // The relay ends, with an error or without, when QEMU does.
                scope.spawn(move || relay::pass_clients(listener, line.accept()?.0));
            }
            let is_silent = &mut is_silent;
            vm.wait_beside(BANNER, None, move |qemu| {
                // The user's own -S waits for a debugger.
                *is_silent =
                    !self.extra.iter().any(|it| it == "-S") && stays_silent(&line.0, limit);
                if *is_silent {
                    qemu.kill();
                }
                while wire::serve(chip, &line).is_ok() {}
            })
        });
        if is_silent {
            return Err(uefi.failure(&format!("run for {} s", self.uefi_timeout)));
        }
        let (stop, console) = ended?;
        let has_powered_off = stop == qemu::Stop::PowerOff;
        if !console.head.contains(BANNER) {
            return Err(uefi.failure(if has_powered_off { "powered off" } else { "reset" }));
        }
        Ok((has_powered_off, console.head))
    }
}

/// Copies pvmfw's region out of the file that holds the device's RAM.
fn save(report: &Report, ram: &Path, path: &Path) -> Result<()> {
    let [address, size] = report.pvmfw.map(u64::from);
    ensure!(size > 0, "recovery gets no pvmfw, so there is no image to write");
    let mut image = Zeroizing::new(vec![0; IMAGE.check_size(size)?.try_into()?]);
    File::open(ram)?.read_exact_at(
        &mut image,
        address.checked_sub(RAM_START).ok_or(anyhow!("pvmfw is not in RAM"))?,
    )?;
    files::write(path, &image, Access::FromFuses)?;
    note!("wrote {}: the {size} bytes at {address:#x}", path.display());
    Ok(())
}
