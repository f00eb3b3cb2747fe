//! Runs an image as a real protected VM, under our own VMM: directly if this host has pKVM, and
//! otherwise on a Linux host inside QEMU.

mod android;
mod direct;
mod nested;
mod snoop;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use files::{MIB, Scratch};
use linker::{IMAGE, RAM_START};
use pvmfw_core::Platform;
use serde_json::Value;

use self::nested::Host;
use self::snoop::Snoop;
use super::layout::Layout;
use super::{Ending, Launch, VmFlags, model};

const VMM: &str = "pvmfw-vmm";
/// The nodes of crosvm's tree for which our VMM has no device.
const ABSENT: [&str; 5] = ["pmu", "vmwdt@3000", "cpufreq", "U6_16550A@3e8", "U6_16550A@2e8"];
/// The bounce buffers that one device of our VMM can have in use at a time. crosvm's pool has
/// 64 MiB, but Linux shares each of its pages at boot, which takes many seconds when nested.
const POOL_PER_DEVICE: u64 = MIB;

/// The flags of `run` that only `--vmm pkvm` takes.
#[derive(clap::Args)]
#[command(next_help_heading = "With --vmm pkvm")]
pub struct Pkvm {
    /// Nest the VM in QEMU, with this unpacked arm64 kernel package, 7.1 or later, as the host
    /// [default: this host if it has pKVM, or else Debian's, which is fetched once]
    #[arg(long, value_name = "DIR")]
    host_linux: Option<PathBuf>,
    /// Nest the VM in QEMU, with this Android kernel as the host. Its hypervisor loads the firmware
    #[arg(long, value_name = "IMAGE", conflicts_with = "host_linux")]
    host_android: Option<PathBuf>,
    /// Write all that the host can read of the VM's memory to this file, when the VM ends
    #[arg(long, value_name = "F")]
    snoop: Option<PathBuf>,
    /// Do that earlier: when the console first shows this text
    #[arg(long, value_name = "TEXT", requires = "snoop", allow_hyphen_values = true)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    snoop_at: Option<String>,
}

/// A VM that is ready to start, on either kind of host.
struct Plan<'a> {
    launch: &'a Launch<'a>,
    vmm: PathBuf,
    memory: u64,
    /// The files that the VMM loads, and their addresses.
    loads: Vec<(u64, PathBuf)>,
    /// The packed image, if the hypervisor loads it and the VMM does not.
    hypervisor_image: Option<&'a Path>,
    /// The VMM's arguments that name no file.
    arguments: Vec<OsString>,
    /// The file that the VMM writes the host's view to.
    snoop: Option<PathBuf>,
}

impl Pkvm {
    pub fn is_used(&self) -> bool {
        self.host_linux.is_some() || self.host_android.is_some() || self.snoop.is_some()
    }

    pub fn run(&self, launch: &Launch<'_>, facts: &mut Value) -> Result<Ending> {
        let (flags, vmm) = (launch.flags, find_vmm()?);
        let layout = Layout::new(flags)?;
        let folder = Scratch::new()?;
        let tree = folder.path.join("tree");
        fs::write(&tree, host_tree(flags, &layout)?)?;
        for disk in &flags.disks {
            files::disk::open(disk).with_context(|| format!("disk {}", disk.display()))?;
        }
        let snoop = self.snoop.as_deref().map(|path| Snoop::new(path, flags, &layout, &folder));
        let snoop = snoop.transpose()?;

        // Android's hypervisor gives its firmware to protected VMs only.
        let is_protected = !launch.extra.iter().any(|argument| argument == "--unprotected");
        let hypervisor_image =
            (self.host_android.is_some() && is_protected).then_some(&*flags.image);
        let mut loads = vec![(RAM_START, flags.kernel.clone()), (layout.tree, tree)];
        loads.extend(hypervisor_image.is_none().then(|| (IMAGE.start, flags.image.clone())));
        loads.extend(layout.initrd.map(|(address, _)| address).zip(flags.initrd.clone()));
        let numbers = [("memory", layout.memory), ("cpus", flags.cpus), ("tree", layout.tree)];
        let arguments = (numbers.into_iter().map(|(name, value)| format!("--{name}={value}")))
            .chain(self.snoop_at.iter().map(|text| format!("--snoop-at={text}")))
            .chain(hypervisor_image.map(|_| "--hypervisor-firmware".into()))
            .map(OsString::from)
            .chain(launch.extra.iter().cloned())
            .collect();
        let draft = snoop.as_ref().map(|it| it.draft_path.clone());
        let plan = Plan {
            launch,
            vmm,
            memory: layout.memory,
            loads,
            hypervisor_image,
            arguments,
            snoop: draft,
        };

        let host = match (&self.host_android, &self.host_linux) {
            (Some(image), _) => Some(Host::Android(image)),
            (None, Some(package)) => Some(Host::Package(package)),
            (None, None) => (!direct::is_possible(&plan.vmm)).then_some(Host::Debian),
        };
        facts["nested"] = host.is_some().into();
        let (stop, console) = match host {
            Some(host) => nested::run(&plan, host, folder)?,
            None => direct::run(&plan, &folder)?,
        };
        let ending = Ending::of(stop, &console);
        ending.record(facts);
        snoop.map_or(Ok(()), |snoop| snoop.deliver(self.snoop_at.as_deref(), facts))?;
        Ok(ending)
    }
}

/// The VMM lies beside the tool in a build, and in `lib/pvmfw` in a package.
fn find_vmm() -> Result<PathBuf> {
    let tool = env::current_exe().context("cannot find the tool's own file")?;
    let places = [VMM.into(), format!("../lib/pvmfw/{VMM}")].map(|it| tool.with_file_name(it));
    places.into_iter().find(|path| path.is_file()).with_context(|| {
        format!(
            "--vmm pkvm needs the arm64 program {VMM}, and `cargo install` does not build it. Run \
             `./x build` in a checkout and copy target/release/{VMM} next to {}, or install a \
             package from `./x dist`",
            tool.display()
        )
    })
}

/// crosvm's tree, for the devices that our VMM has.
fn host_tree(flags: &VmFlags, layout: &Layout) -> Result<Vec<u8>> {
    let mut tree = model::own_tree(Platform::Crosvm, flags, layout)?;
    let root = tree.root_mut();
    for name in ABSENT {
        root.remove_child(name);
    }
    let pool = root.ensure_child("reserved-memory").ensure_child("restricted_dma_reserved");
    // One more share is for the network card and for the queues themselves.
    pool.set_u64s("size", &[POOL_PER_DEVICE * (flags.disks.len() as u64 + 1)]);
    layout.host_tree(flags, tree)
}
