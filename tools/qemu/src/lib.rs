//! Starts QEMU's `virt` machine, passes its console on, and tells how the VM ended.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

mod disk;
mod qmp;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{self, Path};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use files::Scratch;
use processes::child::Running;
use processes::console::{self, Console};
use processes::errors::{Errors, reason};

pub use self::disk::{MAX_DISKS, attach, is_read_only};
use self::qmp::Qmp;

pub const MISSING: &str = "is not installed; on Debian it is in the package qemu-system-arm";
pub const PROGRAM: &str = "qemu-system-aarch64";
pub const RAM_START: u64 = 0x4000_0000;

/// The command for a machine with no device, which ends at its first reset.
pub fn machine(cpu: &str, cpus: u64, mib: u64) -> Command {
    let mut qemu = Command::new(PROGRAM);
    // The architected pointer authentication is slow to emulate.
    let cpu = if cpu == "max" { "max,pauth-impdef=on" } else { cpu };
    qemu.args(["-machine", "virt,gic-version=3", "-cpu", cpu]);
    qemu.args(["-smp", &cpus.to_string(), "-m", &mib.to_string()]);
    qemu.args(["-nodefaults", "-no-user-config", "-display", "none", "-nic", "none", "-no-reboot"]);
    qemu
}

/// `prefix`, then `path` as one value of a QEMU option: absolute, and with each comma doubled.
pub fn option(prefix: &str, path: &Path) -> Result<OsString> {
    let mut text = prefix.as_bytes().to_vec();
    for &byte in path::absolute(path)?.as_os_str().as_bytes() {
        text.extend(if byte == b',' { &b",,"[..] } else { std::slice::from_ref(&byte) });
    }
    Ok(OsString::from_vec(text))
}

/// A socket in `folder` that QEMU connects to, as the character device `id`.
pub fn socket(qemu: &mut Command, folder: &Scratch, id: &str) -> Result<UnixListener> {
    let path = folder.path.join(id);
    qemu.arg("-chardev").arg(option(&format!("socket,id={id},path="), &path)?);
    UnixListener::bind(&path).context("cannot make a socket for QEMU")
}

/// How a VM stopped, as its VMM saw it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    PowerOff,
    Reset,
    /// The VM was still running at its time limit, and the VMM was killed.
    TimedOut,
}

/// A QEMU that has built its machine and read its files.
pub struct Vm {
    qemu: Running,
    errors: Errors,
    qmp: Qmp,
}

impl Vm {
    /// Starts QEMU, with the user's own arguments `extra`, and lets the VM run.
    pub fn start(mut qemu: Command, folder: &Scratch, extra: &[OsString]) -> Result<Self> {
        let listener = socket(&mut qemu, folder, "pvmfw-qmp")?;
        qemu.args(["-mon", "chardev=pvmfw-qmp,mode=control", "-serial", "stdio", "-S"]).args(extra);
        let (qemu, errors) = Errors::start(qemu.stdout(Stdio::piped()), MISSING, |_| true)?;
        let mut qmp = accept(&listener, &qemu)?.map_or(Ok(None), Qmp::new)?;
        // The user's own -S waits for a debugger.
        if !extra.iter().any(|argument| argument == "-S") {
            qmp = qmp.map_or(Ok(None), |qmp| qmp.execute("cont"))?;
        }
        let Some(qmp) = qmp else {
            bail!("QEMU did not start: {}", reason(qemu.wait()?, &errors.finish()))
        };
        Ok(Self { qemu, errors, qmp })
    }

    /// Passes the console on, from the text `from`, until the VM stops or `limit` has passed.
    pub fn wait(self, from: &'static str, limit: Option<Duration>) -> Result<(Stop, Console)> {
        self.wait_beside(from, limit, |_| ())
    }

    /// Like [`wait`](Self::wait), while `other` runs in a thread. That may kill QEMU, and must end
    /// when QEMU does.
    pub fn wait_beside(
        self,
        from: &'static str,
        limit: Option<Duration>,
        other: impl FnOnce(&Running) + Send,
    ) -> Result<(Stop, Console)> {
        let (qemu, cause) = (&self.qemu, thread::spawn(|| self.qmp.shutdown_cause()));
        let (status, console) = thread::scope(|scope| {
            scope.spawn(|| other(qemu));
            console::follow(qemu, from, limit).inspect_err(|_| qemu.kill())
        })?;
        let errors = self.errors.finish();
        let Some(status) = status else { return Ok((Stop::TimedOut, console)) };
        match cause.join().ok().flatten().as_deref() {
            Some("guest-shutdown") => Ok((Stop::PowerOff, console)),
            Some("guest-reset") => Ok((Stop::Reset, console)),
            Some(cause) => bail!("QEMU stopped before the guest did ({cause})"),
            None => bail!("QEMU stopped before the guest did: {}", reason(status, &errors)),
        }
    }
}

/// Waits until `program` connects. Returns `None` if it ends first.
pub fn accept(listener: &UnixListener, program: &Running) -> Result<Option<UnixStream>> {
    listener.set_nonblocking(true)?;
    loop {
        match listener.accept() {
            Ok((stream, _)) => return Ok(stream.set_nonblocking(false).map(|()| Some(stream))?),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
            Err(_) if program.poll()?.is_some() => return Ok(None),
            Err(_) => {}
        }
    }
}
