//! The VMM as the only process of a Linux host that `pvmfw-tool` runs in QEMU.
//!
//! The initramfs holds the VM's files, `/modules` and `/arguments`. The guest's console is QEMU's
//! UART, and the outcome goes to the tool through a virtio port.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::mount::{MountFlags, mount};
use rustix::system::{RebootCommand, finit_module, reboot};
use rustix::termios::{OptionalActions, tcdrain, tcgetattr, tcsetattr};

use crate::options::Options;
use crate::vm::{self, Ending};

const CONSOLE: &str = "/dev/ttyAMA0";
/// The last port of the first virtio device. Once it can be written, the network's is ready too.
const REPORT: &str = "/dev/vport0p2";

/// Runs the VM, and powers the host off. It returns only if it cannot report.
pub fn be_init() -> Result<()> {
    mount("devtmpfs", "/dev", "devtmpfs", MountFlags::empty(), None)?;
    let mut report = open_soon(REPORT.as_ref())?;
    match run() {
        Ok(Ending::PowerOff) => writeln!(report, "power-off")?,
        Ok(Ending::Reset) => writeln!(report, "reset")?,
        Err(error) => writeln!(report, "{error:#}")?,
    }
    Ok(reboot(RebootCommand::PowerOff)?)
}

fn run() -> Result<Ending> {
    for module in list("/modules")? {
        finit_module(File::open(&module)?, c"", 0)
            .with_context(|| format!("the host cannot load {}", module.display()))?;
    }
    let options = Options::parse(list("/arguments")?)?;
    options.disks.iter().chain(&options.snoop).try_for_each(|disk| open_soon(disk).map(drop))?;

    let console = open_soon(CONSOLE.as_ref())?;
    let mut settings = tcgetattr(&console)?;
    settings.make_raw();
    tcsetattr(&console, OptionalActions::Now, &settings)?;
    let ending = vm::run(&options, console.try_clone()?, console.try_clone()?);
    tcdrain(&console)?;
    ending
}

/// The entries of a file in which each ends in a NUL.
fn list(path: &str) -> Result<Vec<OsString>> {
    let bytes = fs::read(path).with_context(|| format!("the host has no {path}"))?;
    let entries = bytes.split_inclusive(|&byte| byte == 0).filter_map(|it| it.strip_suffix(&[0]));
    Ok(entries.map(|entry| OsString::from_vec(entry.into())).collect())
}

/// Opens a device, whose driver may take up to 30 seconds to find it.
fn open_soon(path: &Path) -> Result<File> {
    let open = |_| {
        let file = File::options().read(true).write(true).open(path);
        file.inspect_err(|_| thread::sleep(Duration::from_millis(10))).ok()
    };
    (0..3000).find_map(open).with_context(|| format!("the host has no {}", path.display()))
}
