//! Updates, the factory reset and fastbootd, on the device.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use loader_core::bl2::BOARD_KEY;
use loader_core::board::wire::{Remote, Stream};
use loader_core::board::{Board, OnDisk};
use loader_core::factory_reset;
use loader_core::fastboot::{Fastboot, line};
use loader_core::misc::{BootSlot, Request};
use loader_update::{Battery, Client, MIN_BATTERY};
use rustix::fs::{Mode, OFlags};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use crate::device::{self, BootDisk, loader_key};

const MIN_BATTERY_ARGUMENT: &str = "pvmfw.min_battery";
const DOWNLOAD_BUFFER: usize = 256 << 20;

/// Opens a terminal so that it passes bytes as they are.
fn open_raw(path: &str) -> Result<Stream<File>> {
    let open = || {
        let file = File::from(rustix::fs::open(
            path,
            OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
            Mode::empty(),
        )?);
        let mut settings = tcgetattr(&file)?;
        settings.make_raw();
        tcsetattr(&file, OptionalActions::Flush, &settings).map(|()| Stream(file))
    };
    open().with_context(|| format!("cannot open {path}"))
}

/// The fuses and the secure element, without BOOT_PRIV.
pub fn board() -> Result<Box<dyn Board>> {
    Ok(match loader_key(BOARD_KEY) {
        Ok(_) => Box::new(OnDisk::open(BootDisk::find()?.disk)?),
        Err(_) => Box::new(Remote(open_raw("/dev/ttyS0")?)),
    })
}

/// The least charge without a charger: the caller's `percent`, or else that of the kernel argument.
fn min_battery(percent: Option<&str>) -> Result<u8> {
    let argument = device::argument(MIN_BATTERY_ARGUMENT)?;
    let Some(text) = percent.or(argument.as_deref()) else { return Ok(MIN_BATTERY) };
    let percent = text.parse().ok().filter(|&percent| percent <= 100);
    percent.with_context(|| format!("the least charge must be from 0 to 100, not {text:?}"))
}

pub fn update(package: &str, running: Option<BootSlot>, percent: Option<&str>) -> Result<()> {
    let log = |line: &str| println!("update: {line}");
    let staging = Path::new("/data/ota");
    let client = Client {
        board: &*board()?,
        running,
        battery: battery(),
        min_battery: min_battery(percent)?,
        staging,
        log: &log,
    };
    let slot = client.apply(&mut BootDisk::find()?.drive()?, package.as_ref())?;
    log(&format!("slot {slot} boots next"));
    Ok(())
}

pub fn mark_successful() -> Result<()> {
    let slot =
        loader_update::mark_successful(&mut BootDisk::find()?.drive()?, Some(device::slot()?))?;
    println!("update: slot {slot} is successful");
    Ok(())
}

/// A factory reset. Recovery does it at once. A system, whose data is mounted, asks recovery for
/// it.
pub fn wipe_data() -> Result<()> {
    let mut disk = BootDisk::find()?;
    if loader_key("force_normal_boot").is_ok() {
        Request::ask_for_wipe(&mut disk.drive()?)?;
        println!("system: the next boot wipes the user's data");
    } else {
        factory_reset::wipe(&mut disk.drive()?)?;
        println!("recovery: the user's data is wiped");
    }
    Ok(())
}

fn battery() -> Option<Battery> {
    fs::read_dir("/sys/class/power_supply").ok()?.flatten().find_map(|supply| {
        let read = |name| fs::read_to_string(supply.path().join(name)).ok();
        Some(Battery {
            percent: read("capacity")?.trim().parse().ok()?,
            is_charging: read("status")?.trim() != "Discharging",
        })
    })
}

/// The disk that the host has attached as a package, if it has.
pub fn offered_package() -> Option<String> {
    fs::read_dir("/sys/block").ok()?.flatten().find_map(|disk| {
        let serial = fs::read_to_string(disk.path().join("serial")).ok()?;
        (serial == "update").then(|| format!("/dev/{}", disk.file_name().display()))
    })
}

/// Serves fastboot from recovery, until the client asks for a reboot.
pub fn fastbootd() -> Result<()> {
    let (board, mut disk, mut buffer) = (board()?, BootDisk::find()?, vec![0; DOWNLOAD_BUFFER]);
    let port = open_raw("/dev/hvc0").context("fastbootd has no line to a host")?;
    println!("recovery: serving fastbootd");
    line::serve(&mut Fastboot::new(&mut disk.drive()?, &*board, &mut buffer, true), &port)?;
    Ok(())
}
