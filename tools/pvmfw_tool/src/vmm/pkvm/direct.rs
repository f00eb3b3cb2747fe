//! Starts our VMM on this host, which has pKVM.

use std::fs::File;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use files::{REPORT, Scratch};
use processes::child::Running;
use processes::console::{self, Console};
use qemu::Stop;
use terminal::text;

use super::Plan;

const STATUS_RESET: i32 = 32;

/// Whether this host makes protected VMs. An arm64 host that does not is told why.
pub fn is_possible(vmm: &Path) -> bool {
    if !cfg!(all(target_arch = "aarch64", target_os = "linux")) {
        return false;
    }
    let obstacle = match Command::new(vmm).arg("--probe").stdin(Stdio::null()).output() {
        Ok(probe) if probe.status.success() => return true,
        Ok(probe) => text(&probe.stderr),
        Err(error) => format!("cannot start {}: {error}", vmm.display()),
    };
    note!("the VM will be nested in QEMU: {}", obstacle.trim());
    false
}

pub fn run(plan: &Plan<'_>, folder: &Scratch) -> Result<(Stop, Console)> {
    let launch = plan.launch;
    let [errors, socket] = ["errors", "network"].map(|name| folder.path.join(name));
    let mut vmm = Command::new(&plan.vmm);
    for (address, path) in &plan.loads {
        vmm.args(["--load", &address.to_string()]).arg(path);
    }
    for disk in &launch.flags.disks {
        vmm.arg("--disk").arg(disk);
    }
    if let Some(path) = &plan.snoop {
        vmm.arg("--snoop").arg(path);
    }
    let mut listener = None;
    if launch.network.is_wanted() {
        listener = Some(UnixListener::bind(&socket).context("cannot make a socket for the VMM")?);
        vmm.arg("--network").arg(&socket);
    }
    vmm.args(&plan.arguments).stdout(Stdio::piped()).stderr(File::create(&errors)?);

    let vmm = Running::start(&mut vmm, "is missing")?;
    let cable = listener.map(|it| qemu::accept(&it, &vmm)).transpose()?.flatten();
    let _router = cable.map(|cable| launch.network.start_router(cable)).transpose()?;
    let (status, console) = console::follow(&vmm, "", launch.limit)?;
    let stop = match status {
        None => Stop::TimedOut,
        Some(status) if status.success() => Stop::PowerOff,
        Some(status) if status.code() == Some(STATUS_RESET) => Stop::Reset,
        Some(status) => {
            bail!("the VMM stopped the VM ({status}): {}", text(&REPORT.read(&errors)?).trim())
        }
    };
    Ok((stop, console))
}
