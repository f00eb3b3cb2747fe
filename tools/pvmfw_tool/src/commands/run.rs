use std::ffi::OsString;

use anyhow::{Context, Result, bail, ensure};
use command::values::one_of;
use files::IMAGE;
use pvmfw_core::{Platform, Slot};
use serde_json::Value;

use crate::vmm::{Ending, VmFlags, crosvm, qemu};

const VMMS: [(&str, Platform); 2] = [("qemu", Platform::QemuVirt), ("crosvm", Platform::Crosvm)];

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-tool run --image pvmfw.img --kernel Image.signed --initrd initrd.img"
)]
pub struct Run {
    #[command(flatten)]
    flags: VmFlags,
    /// The VMM
    #[arg(long, default_value = "qemu", value_parser = one_of(VMMS))]
    vmm: Platform,
    /// The CPU that QEMU emulates. The firmware needs entropy, and only max has RNDR [default: max]
    #[arg(long, value_name = "MODEL")]
    cpu: Option<String>,
    /// Ask crosvm for a protected VM, which needs Android's host kernel
    #[arg(long)]
    protected: bool,
    /// More arguments for the VMM
    #[arg(last = true, value_name = "VMM ARGUMENTS")]
    extra: Vec<OsString>,
}

impl Run {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let ending = self.boot()?;
        facts["ending"] = ending.name().into();
        match ending {
            Ending::PowerOff => Ok(()),
            Ending::Refused(reason, cause) => {
                if let Some(cause) = cause {
                    facts["code"] = cause.code().into();
                }
                facts["reason"] = reason.as_str().into();
                note!("`pvmfw-tool check`, with the same files, names the cause and the fix");
                bail!("the firmware refused to boot: {reason}")
            }
            Ending::Reset => bail!("the VM was reset, not powered off"),
        }
    }

    pub fn boot(&self) -> Result<Ending> {
        let is_crosvm = self.vmm == Platform::Crosvm;
        if self.cpu.is_some() && is_crosvm || self.protected && !is_crosvm {
            crate::wrong_call("--cpu is for --vmm qemu, and --protected is for --vmm crosvm");
        }
        let path = &self.flags.image;
        IMAGE.size(path)?;
        self.check_platform(&IMAGE.read_secret(path)?).with_context(|| IMAGE.describe(path))?;
        if is_crosvm {
            crosvm::run(&self.flags, self.protected, &self.extra)
        } else {
            qemu::run(&self.flags, self.cpu.as_deref().unwrap_or("max"), &self.extra)
        }
    }

    /// On the wrong VMM the firmware has no console on which to say so. All else is its to judge.
    fn check_platform(&self, image: &[u8]) -> Result<()> {
        let (built, needed) = (Slot::read(image)?.platform, self.vmm);
        ensure!(
            built == needed,
            "it is for {built}; for this VMM, pack it with --platform {needed}"
        );
        Ok(())
    }
}
