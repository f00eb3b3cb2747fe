//! Runs an image on QEMU's `virt` machine, as a hypervisor would enter it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixListener;
use std::path::{self, Path};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use dtbo_apply::Tree;
use linker::{IMAGE, RAM_START};

use super::layout::Layout;
use super::qmp::Qmp;
use super::{Ending, Guest, console};
use crate::child::{self, Running};
use crate::files::{MIB, REPORT, Scratch, tree};
use crate::terminal::text;

const MISSING: &str = "is not installed; on Debian it is in the package qemu-system-arm";
const PROGRAM: &str = "qemu-system-aarch64";
const QEMU_RAM_START: u64 = 0x4000_0000;
/// Above the copy of its own tree that QEMU leaves at the start of its RAM.
const STUB: u64 = QEMU_RAM_START + 2 * MIB;

pub fn check_installed() -> Result<()> {
    child::output(Command::new(PROGRAM).arg("--version"), MISSING, MIB).map(drop)
}

/// The tree that QEMU writes for this machine. No guest runs.
pub fn own_tree(guest: &Guest, layout: &Layout, cpu: &str, extra: &[OsString]) -> Result<Tree> {
    let folder = Scratch::new()?;
    let [dump, errors] = ["tree", "errors"].map(|name| folder.path.join(name));
    let mut qemu = machine(guest, layout, cpu);
    qemu.arg("-machine").arg(option("dumpdtb=", &dump)?).args(extra);
    qemu.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&errors)?);
    ensure!(
        Running::start(&mut qemu, MISSING)?.wait()?.success() && dump.exists(),
        "QEMU did not start: {}",
        text(&REPORT.read(&errors)?).trim()
    );
    Ok(tree::read(&dump)?.0)
}

pub fn run(guest: &Guest, cpu: &str, extra: &[OsString]) -> Result<Ending> {
    let layout = Layout::new(guest)?;
    let folder = Scratch::new()?;
    let [tree, stub, socket] = ["tree", "stub", "qmp"].map(|name| folder.path.join(name));
    fs::write(&tree, layout.host_tree(guest, own_tree(guest, &layout, cpu, extra)?)?)?;
    fs::write(&stub, entry_stub(&layout))?;

    let mut qemu = machine(guest, &layout, cpu);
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

    let qemu = Running::start(qemu.stdout(Stdio::piped()), MISSING)?;
    let mut qmp = Qmp::accept(&listener, &qemu)?;
    // QEMU has read its files, and even SIGKILL now leaves none behind.
    drop(folder);
    // The user's own -S waits for a debugger.
    if !extra.iter().any(|argument| argument == "-S") {
        qmp.execute("cont")?;
    }
    wait(&qemu, qmp)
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

fn wait(qemu: &Running, qmp: Qmp) -> Result<Ending> {
    let cause = thread::spawn(|| qmp.shutdown_cause());
    let reason = console::relay(qemu.stdout()?).context("cannot pass the console on")?;
    let status = qemu.wait()?;
    match cause.join().ok().flatten().as_deref() {
        Some("guest-shutdown") => Ok(Ending::PowerOff),
        Some("guest-reset") => Ok(reason.map_or(Ending::Reset, Ending::Refused)),
        Some(cause) => bail!("QEMU stopped before the guest did ({cause})"),
        None => bail!("QEMU stopped before the guest did ({status})"),
    }
}
