//! BL2, the loader proper: it verifies a slot through the AVB protocol, and starts Linux.

#![no_std]
#![no_main]

use core::fmt::Arguments;
use core::ops::Range;

use loader_core::bl2::{self, Outcome, Plan, Platform};
use loader_core::buffer::{BufferKind, Origin};
use loader_core::disk::Drive;
use loader_core::early::{self, Handoff};
use loader_core::fastboot::{Fastboot, line};
use loader_core::{Result, fault};
use loader_efi::avb_protocol::{self, Client};
use loader_efi::firmware::{self, BootDisk, Console};
use uefi::{Status, entry};

const NAME: &str = "bl2";

#[entry]
fn main() -> Status {
    match firmware::on_wiped_stack(run) {
        Ok(Some(plan)) => firmware::start_linux(&plan),
        Ok(None) => firmware::reset(),
        Err(error) => firmware::halt(NAME, &error),
    }
}

fn log(line: Arguments<'_>) {
    firmware::say(NAME, line);
}

/// Returns the plan for starting Linux, or `None` if the device must reset.
fn run() -> Result<Option<Plan>> {
    let handoff = firmware::take_handoff()?;
    let error = match BootDisk::find() {
        Ok(mut disk) => match Drive::open(&mut disk) {
            Ok(drive) => return boot(drive, &handoff),
            Err(error) => error,
        },
        Err(error) => error,
    };
    // The error can be counted only if the partition table can be read this time.
    let mut disk = BootDisk::find()?;
    early::retry(&mut Drive::open(&mut disk)?, handoff.target, handoff.slot, error, &log)?;
    Ok(None)
}

fn boot(mut drive: Drive<'_>, handoff: &Handoff) -> Result<Option<Plan>> {
    let (ops, board, tree) = (avb()?, firmware::board()?, firmware::describe_machine()?);
    let platform = Platform { ops: &ops, board: &*board, tree: &tree, id: 0, log: &log };
    let mut held = 0..0;
    match bl2::boot(&platform, &mut drive, handoff, buffer(BufferKind::OsLoad, &mut held)?)? {
        Outcome::Start(plan) => Ok(Some(plan)),
        Outcome::Reset => Ok(None),
        _ => {
            let buffer = buffer(BufferKind::Fastboot, &mut held)?;
            let console = Console::find()?;
            log(format_args!("serving fastboot"));
            line::serve(&mut Fastboot::new(&mut drive, &*board, buffer, false), &console)
                .map(|_| None)
        }
    }
}

/// Finds BL1's AVB protocol, without which nothing boots.
#[allow(unsafe_code)]
fn avb() -> Result<Client> {
    // SAFETY: Every revision of the protocol starts so.
    let protocol = unsafe { firmware::of_parent(&avb_protocol::GUID) };
    let protocol = protocol.ok_or(fault!(PlatformFault, "BL1 has installed no AVB protocol"))?;
    // SAFETY: What BL1 installs under this GUID is such a protocol, and it stays.
    Ok(unsafe { Client::new(protocol) }?)
}

fn buffer(kind: BufferKind, held: &mut Range<usize>) -> Result<&'static mut [u8]> {
    let (buffer, origin) = firmware::buffer(kind, held)?;
    let how = if matches!(origin, Origin::Reserved(_)) { "reserved" } else { "allocated" };
    log(format_args!("{} buffer: {} MiB, {how}", kind.name(), buffer.len() >> 20));
    Ok(buffer)
}
