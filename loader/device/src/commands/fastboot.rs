//! `fastboot` and `allow-unlock`: service a device from the host, without QEMU.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use loader_core::board::wire::Stream;
use loader_core::board::{self, Board};
use loader_core::buffer::BufferKind;
use loader_core::disk::Drive;
use loader_core::fastboot;
use loader_core::misc::Request;
use serde_json::Value;

use crate::device::Device;
use crate::relay;

#[derive(clap::Args)]
#[command(after_help = "Example:
  pvmfw-device fastboot phone --listen 127.0.0.1:5554

Then: fastboot -s tcp:127.0.0.1:5554 getvar all")]
pub struct Fastboot {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where to listen. Whoever can connect stands before the device
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:5554")]
    listen: SocketAddr,
    /// Start as fastbootd, as after `fastboot reboot fastboot`
    #[arg(long)]
    userspace: bool,
}

impl Fastboot {
    pub fn run(&self) -> Result<()> {
        let device = Device::open(&self.folder)?;
        let mut disk = device.disk(true)?;
        let mut drive = Drive::open(&mut disk)?;
        let size = match device.chip.fuses()?.buffer_sizes[BufferKind::Fastboot as usize].get() {
            0 => BufferKind::Fastboot.default_size(),
            mib => (mib as usize) << 20,
        };
        let mut buffer = vec![0; size];
        let listener = relay::listen(self.listen)?;
        let mut is_userspace = self.userspace;
        loop {
            if is_userspace {
                device.chip.applet.borrow_mut().drop_privilege();
            } else {
                device.chip.reset()?;
            }
            let mut engine =
                fastboot::Fastboot::new(&mut drive, &device.chip, &mut buffer, is_userspace);
            let request = loop {
                if let Ok(request) = engine.serve(&Stream(relay::accept(&listener)?)) {
                    break request;
                }
            };
            if ![Request::Bootloader, Request::Fastbootd].contains(&request) {
                note!("the device leaves fastboot; `pvmfw-device boot` goes on from here");
                return Ok(());
            }
            is_userspace = request == Request::Fastbootd;
            Request::Nothing.write(&mut drive)?;
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-device allow-unlock phone yes")]
pub struct AllowUnlock {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Whether `fastboot flashing unlock` is to work
    #[arg(value_parser = ["yes", "no"], default_value = "yes")]
    answer: String,
}

impl AllowUnlock {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let (device, is_allowed) = (Device::open(&self.folder)?, self.answer == "yes");
        device.chip.reset()?;
        board::allow_unlock(&device.chip, is_allowed)?;
        facts["unlock_allowed"] = is_allowed.into();
        Ok(report!("unlocking is {}", if is_allowed { "allowed" } else { "forbidden" })?)
    }
}
