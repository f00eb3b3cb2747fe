//! Runs an image on QEMU's `virt` machine, as a hypervisor would enter it.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixListener;
use std::path::{self, Path};
use std::process::{Child, Command, Stdio};
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use linker::{IMAGE, RAM_START};
use tempfile::TempDir;

use super::layout::{Layout, MIB};
use super::qmp::Qmp;
use super::{Ending, Guest, console};
use crate::commands::overlay::apply_all;
use crate::files;

const PROGRAM: &str = "qemu-system-aarch64";
const QEMU_RAM_START: u64 = 0x4000_0000;
/// Above the copy of its own tree that QEMU leaves at the start of its RAM.
const STUB: u64 = QEMU_RAM_START + 2 * MIB;

pub fn check_installed() -> Result<()> {
    Command::new(PROGRAM).arg("--version").output().map(drop).map_err(not_started)
}

pub fn run(guest: &Guest, cpu: &str, extra: &[OsString]) -> Result<Ending> {
    let layout = Layout::new(guest)?;
    let folder = scratch_folder()?;
    let [tree, stub, socket] = ["tree", "stub", "qmp"].map(|name| folder.path().join(name));
    let machine = || machine(guest, &layout, cpu);

    let dump = machine()
        .arg("-machine")
        .arg(option("dumpdtb=", &tree)?)
        .args(extra)
        .stdin(Stdio::null())
        .output();
    let dump = dump.map_err(not_started)?;
    ensure!(
        dump.status.success() && tree.exists(),
        "QEMU did not start: {}",
        String::from_utf8_lossy(&dump.stderr).trim()
    );
    let (mut host_tree, _) = files::read_tree(&tree)?;
    layout.describe(guest, &mut host_tree);
    fs::write(
        &tree,
        apply_all(host_tree, &guest.overlays)?.to_bytes().context("the host's tree")?,
    )?;
    fs::write(&stub, entry_stub(&layout))?;

    let mut qemu = machine();
    let initrd =
        guest.initrd.as_ref().zip(layout.initrd).map(|(path, (address, _))| (path, address));
    let loads = [
        (&guest.image, IMAGE.start),
        (&guest.kernel, RAM_START),
        (&tree, layout.tree),
        (&stub, STUB),
    ];
    for (path, address) in loads.into_iter().chain(initrd) {
        // QEMU cannot load an empty file, and the firmware can refuse one.
        if fs::metadata(path)?.len() > 0 {
            qemu.arg("-device")
                .arg(option(&format!("loader,force-raw=on,addr={address:#x},file="), path)?);
        }
    }
    qemu.args(["-device", &format!("loader,cpu-num=0,addr={STUB:#x}")]);
    for (index, disk) in guest.disks.iter().enumerate() {
        let driver = format!("node-name=disk{index},driver=raw,file.driver=file,file.filename=");
        qemu.arg("-blockdev").arg(option(&driver, disk)?);
        qemu.args(["-device", &format!("virtio-blk-pci,drive=disk{index}")]);
    }
    let listener = UnixListener::bind(&socket).context("cannot make a socket for QEMU")?;
    qemu.arg("-chardev").arg(option("socket,id=pvmfw-qmp,path=", &socket)?);
    qemu.args(["-mon", "chardev=pvmfw-qmp,mode=control", "-serial", "stdio", "-S"]).args(extra);

    let mut qemu = Running(qemu.stdout(Stdio::piped()).spawn().map_err(not_started)?);
    let mut qmp = Qmp::accept(&listener, &mut qemu.0)?;
    // QEMU has read its files, and a signal that ends us now leaves none behind.
    drop(folder);
    // The user's own -S waits for a debugger.
    if !extra.iter().any(|argument| argument == "-S") {
        qmp.execute("cont")?;
    }
    qemu.wait(qmp)
}

/// The arguments that shape the machine, and so its tree.
fn machine(guest: &Guest, layout: &Layout, cpu: &str) -> Command {
    let mut qemu = Command::new(PROGRAM);
    // The architected pointer authentication is slow to emulate.
    let cpu = if cpu == "max" { "max,pauth-impdef=on" } else { cpu };
    let memory = (RAM_START - QEMU_RAM_START + layout.memory) / MIB;
    qemu.args(["-machine", "virt,gic-version=3", "-cpu", cpu]);
    qemu.args(["-smp", &guest.cpus.to_string(), "-m", &memory.to_string()]);
    qemu.args(["-nodefaults", "-no-user-config", "-display", "none", "-nic", "none", "-no-reboot"]);
    qemu
}

/// Code that sets the registers as crosvm does, and enters the firmware.
fn entry_stub(layout: &Layout) -> Vec<u8> {
    const LDR_LITERAL: u32 = 0x5800_0000;
    const BR_X4: u32 = 0xd61f_0080;
    const CODE_SIZE: u32 = 24;
    let values = [layout.tree, RAM_START, layout.kernel_size, 0, IMAGE.start];
    // Instruction n loads value n into register n.
    let loads = (0..5).map(|n| LDR_LITERAL | ((CODE_SIZE + 8 * n - 4 * n) / 4) << 5 | n);
    let code = loads.chain([BR_X4]).flat_map(u32::to_le_bytes);
    code.chain(values.into_iter().flat_map(u64::to_le_bytes)).collect()
}

/// `prefix`, then a path that stays one value: absolute, and with each comma doubled.
fn option(prefix: &str, path: &Path) -> Result<OsString> {
    let mut text = prefix.as_bytes().to_vec();
    for &byte in path::absolute(path)?.as_os_str().as_bytes() {
        text.extend(if byte == b',' { &b",,"[..] } else { std::slice::from_ref(&byte) });
    }
    Ok(OsString::from_vec(text))
}

/// A socket's path has about 100 bytes at most, so a long TMPDIR does not serve.
fn scratch_folder() -> Result<TempDir> {
    let parent = Some(env::temp_dir())
        .filter(|parent| parent.is_absolute() && parent.as_os_str().len() < 80);
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let folder =
        tempfile::Builder::new().permissions(private).tempdir_in(parent.unwrap_or("/tmp".into()));
    folder.context("cannot make a temporary folder")
}

fn not_started(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound => {
            anyhow!("{PROGRAM} is not installed; on Debian it is in the package qemu-system-arm")
        }
        _ => anyhow!("cannot start {PROGRAM}: {error}"),
    }
}

/// A QEMU that no error leaves running.
struct Running(Child);

impl Running {
    fn wait(&mut self, qmp: Qmp) -> Result<Ending> {
        let cause = thread::spawn(|| qmp.shutdown_cause());
        let reason = console::relay(self.0.stdout.take().context("QEMU has no console")?);
        let reason = reason.context("cannot pass the console on")?;
        let status = self.0.wait()?;
        match cause.join().ok().flatten().as_deref() {
            Some("guest-shutdown") => Ok(Ending::PowerOff),
            Some("guest-reset") => Ok(reason.map_or(Ending::Reset, Ending::Refused)),
            Some(cause) => bail!("QEMU stopped before the guest did ({cause})"),
            None => bail!("QEMU stopped before the guest did ({status})"),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if it is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
