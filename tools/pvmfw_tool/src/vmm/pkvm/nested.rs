//! Starts our VMM as the only process of a Linux host with pKVM, inside QEMU.
//!
//! The host's initramfs holds the VMM and the VM's files. QEMU's UART is the guest's console, and
//! QEMU's disks are the guest's disks. One virtio device has three ports: the host's own log, the
//! guest's network, and the VMM's report of how the VM ended.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Read;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, bail};
use file_formats::initramfs;
use file_formats::kernel::Kernel;
use file_formats::modules::Modules;
use files::{ANY, MIB, Scratch};
use processes::console::Console;
use qemu::{Stop, Vm, option};
use terminal::text;

use super::{Plan, android};

/// Pointer authentication and SVE are slow to emulate, most of all at each switch to the guest.
const HOST_CPU: &str = "max,pauth=off,sve=off";
/// The arguments after `quiet` only save time. This host has nothing to defend.
const HOST_ARGUMENTS: &str = "kvm-arm.mode=protected console=hvc0 panic=-1 quiet mitigations=off \
                              nokaslr init_on_alloc=0 cryptomgr.notests";
const HOST_MODULES: [&str; 3] = ["virtio_pci", "virtio_console", "virtio_blk"];
/// The RAM that the host needs for itself, beside the VM's and two copies of its initramfs.
const HOST_MEMORY: u64 = 384 * MIB;
const NETWORK_PORT: &str = "/dev/vport0p1";
/// How many of its last lines are shown of a host that has failed.
const LOG_LINES: usize = 20;

/// The kernel of the nested host.
#[derive(Clone, Copy)]
pub enum Host<'a> {
    Debian,
    /// The folder of an unpacked kernel package.
    Package(&'a Path),
    /// The file of an Android kernel that needs no modules.
    Android(&'a Path),
}

pub fn run(plan: &Plan<'_>, linux: Host<'_>, folder: Scratch) -> Result<(Stop, Console)> {
    let launch = plan.launch;
    let mut qemu = host(plan, linux, &folder)?;

    qemu.args(["-device", "virtio-serial-pci,max_ports=3"]);
    let mut port = |name: &str, device: &str| {
        let path = folder.path.join(name);
        qemu.arg("-chardev").arg(option(&format!("file,id={name},path="), &path)?);
        qemu.args(["-device", &format!("{device},chardev={name}")]);
        anyhow::Ok(File::create_new(path)?)
    };
    let (log, report) = (port("log", "virtconsole,nr=0")?, port("report", "virtserialport,nr=2")?);
    let mut listener = None;
    if launch.network.is_wanted() {
        listener = Some(qemu::socket(&mut qemu, &folder, "network")?);
        qemu.args(["-device", "virtserialport,nr=1,chardev=network"]);
    }
    for (index, disk) in launch.flags.disks.iter().chain(&plan.snoop).enumerate() {
        qemu::attach(&mut qemu, index, disk)?;
    }

    let vm = Vm::start(qemu, &folder, &[])?;
    // Even SIGKILL now leaves no file behind.
    drop(folder);
    let _router = listener.map(|it| launch.network.start_router(it.accept()?.0)).transpose()?;
    let (stop, console) = vm.wait("", launch.limit)?;
    Ok((if stop == Stop::TimedOut { stop } else { read_report(report, log)? }, console))
}

/// Protected VMs need Linux 7.1 or later, which Debian 13 has only as a backport.
fn fetch_linux() -> Result<PathBuf> {
    debian_kernel::fetch("linux-image-arm64", Some("trixie-backports")).context(
        "cannot fetch Debian's kernel for the host; give an unpacked one with --host-linux",
    )
}

/// The kernel's file in an unpacked package, and the modules that the host needs.
fn open_package(linux: &Path) -> Result<(PathBuf, Modules)> {
    let modules = Modules::only(linux, &HOST_MODULES).context("the host's kernel")?;
    Ok((debian_kernel::find_image(linux, modules.release().unwrap_or_default())?, modules))
}

/// The command for a machine that boots the host, and has no devices yet.
fn host(plan: &Plan<'_>, linux: Host<'_>, folder: &Scratch) -> Result<Command> {
    let (image, modules) = match linux {
        Host::Debian => open_package(&fetch_linux()?)?,
        Host::Package(path) => open_package(path)?,
        Host::Android(path) => (path.into(), Modules::default()),
    };
    let image = Kernel::read(&image)?.bytes;
    let mut files = modules.into_files();
    for (address, path) in &plan.loads {
        files.push((address.to_string(), ANY.read(path)?));
    }
    let list = arguments(plan).iter().flat_map(|it| [it.as_bytes(), b"\0"].concat()).collect();
    files.push(("arguments".into(), list));
    // If the virtio console is not ready yet, init starts without standard streams. Rust's runtime
    // then opens this file in their place, and aborts if it is missing.
    files.push(("dev/null".into(), Vec::new()));
    let archive = initramfs::build(Some(&ANY.read(&plan.vmm)?), &files)?;
    let [kernel, initrd] = ["kernel", "initrd"].map(|name| folder.path.join(name));
    fs::write(&kernel, image)?;
    fs::write(&initrd, &archive)?;

    let cores = thread::available_parallelism().map_or(1, NonZero::get) as u64;
    let memory = HOST_MEMORY + plan.memory + plan.memory / 16 + 3 * archive.len() as u64;
    let mib = memory.div_ceil(2 * MIB) * 2;
    let machine = || {
        let mut qemu = qemu::machine(HOST_CPU, plan.launch.flags.cpus.min(cores), mib);
        qemu.args(["-machine", "virtualization=on"]);
        qemu
    };
    let mut qemu = machine();
    if let Some(image) = plan.hypervisor_image {
        android::hand_over(image, mib, machine(), &mut qemu, folder)?;
    }
    qemu.args(["-append", HOST_ARGUMENTS]);
    qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd);
    Ok(qemu)
}

/// The VMM's arguments, with the names that the files and devices have in the host.
fn arguments(plan: &Plan<'_>) -> Vec<OsString> {
    let mut arguments = Vec::new();
    for (address, _) in &plan.loads {
        arguments.extend(["--load".into(), address.to_string(), format!("/{address}")]);
    }
    let uses =
        (plan.launch.flags.disks.iter().map(|_| "disk")).chain(plan.snoop.iter().map(|_| "snoop"));
    arguments.extend(uses.zip(disk_names()).map(|(flag, name)| format!("--{flag}=/dev/vd{name}")));
    arguments.extend(plan.launch.network.is_wanted().then(|| format!("--network={NETWORK_PORT}")));
    arguments.into_iter().map(OsString::from).chain(plan.arguments.iter().cloned()).collect()
}

/// Linux goes on from `vdz` with `vdaa`.
fn disk_names() -> impl Iterator<Item = String> {
    ["", "a"].into_iter().flat_map(|first| ('a'..='z').map(move |last| format!("{first}{last}")))
}

fn read_report(report: File, log: File) -> Result<Stop> {
    let read = |file: File| {
        let mut bytes = Vec::new();
        file.take(MIB).read_to_end(&mut bytes).map(|_| text(&bytes))
    };
    match read(report)?.trim_end() {
        "power-off" => Ok(Stop::PowerOff),
        "reset" => Ok(Stop::Reset),
        "" => {
            let log = read(log)?;
            let lines: Vec<_> = log.lines().collect();
            for line in &lines[lines.len().saturating_sub(LOG_LINES)..] {
                note!("host: {line}");
            }
            bail!("the host inside QEMU ended before the VM did")
        }
        error => bail!("the VMM stopped the VM: {error}"),
    }
}
