//! `run`, which plays the host: it boots a packed image and a guest under a VMM.

use std::ffi::OsString;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use command::values::{between, one_of};
use files::{IMAGE, Scratch};
use pvmfw_core::{Platform, Slot};
use serde_json::Value;
use terminal::{Code, Concerns};

use crate::hazards::inputs::{self, Findings};
use crate::vmm::network::Network;
use crate::vmm::pkvm::Pkvm;
use crate::vmm::{Ending, Launch, VmFlags, crosvm, obstacles, qemu};

const VMMS: [(&str, Vmm); 3] = [("qemu", Vmm::Qemu), ("pkvm", Vmm::Pkvm), ("crosvm", Vmm::Crosvm)];
/// A year.
const MAX_SECONDS: u64 = 366 * 24 * 3600;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Vmm {
    Qemu,
    Pkvm,
    Crosvm,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-tool run --image pvmfw.img --kernel Image.signed --initrd initrd.img
  pvmfw-tool run --vmm pkvm --image pvmfw.img --kernel Image.signed --forward 8443:443 --timeout 600")]
pub struct Run {
    #[command(flatten)]
    flags: VmFlags,
    /// The VMM. Under pkvm the guest is a real protected VM, nested in QEMU if this host has no pKVM
    #[arg(long, default_value = "qemu", value_parser = one_of(VMMS))]
    vmm: Vmm,
    /// The CPU that QEMU emulates. The firmware needs entropy, and only max has RNDR [default: max]
    #[arg(long, value_name = "MODEL")]
    cpu: Option<String>,
    /// Ask crosvm for a protected VM, which needs Android's host kernel
    #[arg(long)]
    protected: bool,
    /// Stop the VM, as a power cut would, if it runs for this long
    #[arg(long, value_name = "SECONDS", value_parser = between::<1, MAX_SECONDS>)]
    timeout: Option<u64>,
    /// More arguments for the VMM
    #[arg(last = true, value_name = "VMM ARGUMENTS")]
    extra: Vec<OsString>,
    #[command(flatten)]
    network: Network,
    #[command(flatten)]
    pkvm: Pkvm,
}

impl Run {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let ending = self.boot(facts)?;
        ending.record(facts);
        let (what, failure) = match ending {
            Ending::PowerOff => return Ok(()),
            Ending::Refused(reason, _) => {
                note!("`pvmfw-tool check`, with the same files, names the cause and the fix");
                bail!("the firmware refused to boot: {reason}")
            }
            Ending::Reset(failure) => ("the VM was reset, not powered off", failure),
            Ending::TimedOut(failure) => ("the VM was still running at its --timeout", failure),
        };
        match failure {
            Some(failure) => bail!("{what}; {}", failure.describe()),
            None => bail!(what),
        }
    }

    pub fn boot(&self, facts: &mut Value) -> Result<Ending> {
        self.check_call();
        let path = &self.flags.image;
        let findings = self.examine()?;
        let image = IMAGE.read_secret(path)?;
        let platform = self.check_platform(&image).with_context(|| IMAGE.describe(path))?;
        obstacles::lasting(&self.flags, platform)?;
        obstacles::present(&self.flags)?;
        self.network.check_ports()?;

        // A VMM loads only regular files, and a pipe can be read only once.
        let mut flags = self.flags.clone();
        flags.needed_mib = findings.memory_mib;
        let copy = (!path.is_file()).then(Scratch::new).transpose()?;
        if let Some(folder) = &copy {
            flags.image = folder.path.join("image");
            fs::write(&flags.image, &image)?;
        }
        drop(image);
        let limit = self.timeout.map(Duration::from_secs);
        let launch = Launch { flags: &flags, network: &self.network, limit, extra: &self.extra };
        match self.vmm {
            Vmm::Qemu => qemu::run(&launch, self.cpu.as_deref().unwrap_or("max")),
            Vmm::Pkvm => self.pkvm.run(&launch, facts),
            Vmm::Crosvm => crosvm::run(&launch, self.protected),
        }
    }

    /// Refuses what this boot would harm or get wrong. Whether the guest is safe on a hostile host is
    /// for `check` to say.
    fn examine(&self) -> Result<Findings> {
        let (mut files, mut guest) = (Concerns::default(), Concerns::default());
        // crosvm reads qcow2 and other containers itself.
        let findings =
            inputs::examine(&self.flags, self.vmm == Vmm::Crosvm, &mut files, &mut guest)?;
        findings.no_footer.iter().for_each(|why| guest.warning(Code::MayNotBoot, why));
        if let Some((given, needed)) = self.flags.memory.zip(findings.memory_mib)
            && findings.is_unsized
            && given < needed
        {
            let message = format!(
                "the initrd needs {needed} MiB, and Linux may unpack only a part of it in less; give \
                 more --memory"
            );
            files.danger(Code::InitrdUnsized, message);
        }
        guest.report();
        Ok(files.raise().map(|()| findings)?)
    }

    /// Ends the tool if a flag is for another VMM.
    fn check_call(&self) {
        let vmm = self.vmm;
        if self.cpu.is_some() && vmm != Vmm::Qemu || self.protected && vmm != Vmm::Crosvm {
            crate::wrong_call("--cpu is for --vmm qemu, and --protected is for --vmm crosvm");
        }
        if self.pkvm.is_used() && vmm != Vmm::Pkvm {
            crate::wrong_call("--host-linux, --host-android and --snoop are for --vmm pkvm");
        }
        if self.network.is_wanted() && vmm == Vmm::Crosvm {
            crate::wrong_call(
                "--forward and --outbound are for --vmm qemu and pkvm; give crosvm its own --net \
                 behind `--`",
            );
        }
    }

    /// On the wrong VMM the firmware has no console on which to say so. All else is its to judge.
    fn check_platform(&self, image: &[u8]) -> Result<Platform> {
        let built = Slot::read(image)?.platform;
        let needed = if self.vmm == Vmm::Qemu { Platform::QemuVirt } else { Platform::Crosvm };
        ensure!(
            built == needed,
            "it is for {built}; for this VMM, pack it with --platform {needed}"
        );
        Ok(built)
    }
}
