//! The sample system and the sample recovery. Each says hello, takes an update if one is offered,
//! and powers off.

use std::fs::{self, File};
use std::time::Duration;
use std::{io, thread};

use anyhow::Result;
use loader_core::misc::{BootSlot, Request};
use rustix::system::RebootCommand;

use crate::device::{self, BootDisk, loader_key};
use crate::{health, service};

const TREE: &str = "/sys/firmware/devicetree/base";

pub fn system() -> Result<()> {
    for line in fs::read_to_string("/proc/mounts")?.lines().filter(|it| it.starts_with("/dev/dm-"))
    {
        let device = line.split(' ').next().unwrap_or_default();
        // A real system finds a changed block only when it needs that block.
        if let Err(error) = io::copy(&mut File::open(device)?, &mut io::sink()) {
            println!("system: cannot read {device}: {error}");
            if health::is_corrupted() {
                // The watcher now resets the device.
                thread::sleep(Duration::from_secs(60));
            }
            return Err(error.into());
        }
    }
    let (slot, colour, mode) =
        (device::slot()?, loader_key("verifiedbootstate")?, loader_key("veritymode")?);
    println!("system: hello from slot {slot}, which is {colour}, with dm-verity {mode}");
    for path in ["/vendor/hello", "/product/hello", &format!("{TREE}/sample/hello")] {
        if let Ok(text) = fs::read_to_string(path) {
            println!("system: {}", text.trim_end_matches('\0').escape_debug());
        }
    }
    let reg = fs::read(format!("{TREE}/reserved-memory/pkvm_guest_firmware/reg"))?;
    if let [address, size] = reg.as_chunks().0 {
        let [address, size] = [address, size].map(|it| u64::from_be_bytes(*it));
        println!("system: pvmfw is reserved at {address:#x}, in {size} bytes");
    }
    take_update(Some(slot));
    Ok(())
}

pub fn recovery() -> Result<()> {
    println!("recovery: hello, this boot is {}", loader_key("verifiedbootstate")?);
    let mut disk = BootDisk::find()?;
    let request = Request::read(&mut disk.drive()?)?;
    // The request stays until the wipe is over, so that a power cut has it done again.
    if Request::is_wipe_asked(&mut disk.drive()?)? {
        service::wipe_data()?;
    }
    Request::Nothing.write(&mut disk.drive()?)?;
    if request == Request::Fastbootd {
        service::fastbootd()?;
        crate::end(RebootCommand::Restart);
    }
    take_update(None);
    Ok(())
}

/// Applies the update that the host has attached, if it has. A package that is refused is no reason
/// to reset.
fn take_update(running: Option<BootSlot>) {
    if let Some(Err(error)) =
        service::offered_package().map(|it| service::update(&it, running, None))
    {
        println!("update: refused: {}", format!("{error:#}").replace(char::is_control, "?"));
        crate::print_code("update", &error);
    }
}
