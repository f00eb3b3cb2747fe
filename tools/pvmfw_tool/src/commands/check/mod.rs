//! The firmware's own boot logic, on the host.

mod dropped;
mod fixes;
mod hazards;
mod host;
mod linux;
mod machine;
mod steps;
mod tokens;
mod tree_fixes;
mod tree_place;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use command::values::number;
use config_header::Config;
use file_formats::kernel_config::KernelConfig;
use files::{Access, IMAGE};
use pvmfw_core::{Cause, Plan, Refusal, Slot};
use serde_json::Value;
use terminal::{BAD, Code, Concerns, GOOD, NOTABLE};

use self::host::Host;
use self::machine::Model;
use super::image::{contents, keys};
use crate::hazards::inputs::{self, Findings};
use crate::hazards::strict;
use crate::vmm::VmFlags;

const EXAMPLES: &str = "\
Examples:
  pvmfw-tool check --image pvmfw.img --kernel Image.signed --initrd initrd.img
  pvmfw-tool check --image pvmfw.img --kernel Image.signed --initrd initrd.img --disk root.img --kernel-config config --strict
  pvmfw-tool check --image pvmfw.img --kernel Image.signed --dtb crosvm.dtb --out-dtb guest.dtb";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("disks", |disk| disk.help("A raw disk image, which is only read; may be repeated")))]
pub struct Check {
    #[command(flatten)]
    flags: VmFlags,
    /// The host's tree, which then says where the kernel and the initrd are [default: the tree that
    /// `run` would give]
    #[arg(long, value_name = "F")]
    dtb: Option<PathBuf>,
    /// Where the tree of --dtb lies in the VM's memory [default: where crosvm would put it]
    #[arg(long, value_name = "N", value_parser = number, requires = "dtb")]
    tree_address: Option<u64>,
    /// Judge assigned devices, as if the hypervisor confirmed that each is where the host's tree says
    #[arg(long)]
    assume_tokens: bool,
    /// Write the tree that the guest would get
    #[arg(long, value_name = "F")]
    out_dtb: Option<PathBuf>,
    /// Write the handover that the guest would get. It holds the guest's secrets
    #[arg(long, value_name = "F")]
    out_bcc: Option<PathBuf>,
    /// The configuration that Linux was built with, plain or compressed [default: the one inside
    /// the kernel, or else the kernel's strings]
    #[arg(long, value_name = "F")]
    kernel_config: Option<PathBuf>,
    /// Fail if there is a warning
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        for output in self.out_dtb.iter().chain(&self.out_bcc) {
            let own = self.dtb.iter().chain(&self.kernel_config).map(PathBuf::as_path);
            files::protect_inputs(self.flags.files().chain(own), output)?;
        }
        files::keep_apart(self.out_dtb.as_deref(), self.out_bcc.as_deref())?;
        let kernel_config = self.kernel_config.as_deref().map(KernelConfig::read).transpose()?;
        let (mut files, mut found) = (Concerns::default(), Concerns::default());
        let findings = inputs::examine(&self.flags, false, &mut files, &mut found)?;
        found.extend(files);
        let mut flags = self.flags.clone();
        flags.needed_mib = findings.memory_mib;
        let path = &self.flags.image;
        let mut image = IMAGE.read_secret(path)?;
        let size = image.len();
        // The firmware sees zeroes behind the file, and so must this.
        image.resize(IMAGE.limit().try_into()?, 0);
        let parts = || anyhow::Ok((Slot::read(&image)?, contents::split(&image[..size])?.0));
        let (slot, binary) = parts().with_context(|| IMAGE.describe(path))?;
        if !contents::is_built_in(binary) {
            warning!(
                Unchecked,
                "{} has another build of the firmware; the verdict is this one's",
                path.display()
            );
        }
        let config = contents::split(&image)?.1;
        keys::check(binary, slot.key, Config::parse(config).ok().as_ref())
            .with_context(|| IMAGE.describe(path))?;

        let mut host = Host::new(&flags, slot.platform, self.dtb.as_deref())?;
        host.tree_address = self.tree_address.unwrap_or(host.tree_address);
        facts["tree_address"] = host.tree_address.into();
        facts["tokens_assumed"] = self.assume_tokens.into();
        if self.assume_tokens {
            note!("assuming that the hypervisor confirms each assigned device");
        }
        let model = Model::new(&host, &self.flags, self.assume_tokens)?;
        let outcome = pvmfw_core::boot(&slot, config, host.tree_address, &model);
        model.failure()?;

        let seen = steps::Seen { slot: &slot, config, host: &host, model: &model };
        steps::print(&seen, &outcome, facts)?;
        match outcome {
            Ok(plan) => {
                hazards::check(&seen, binary, &plan, &mut found)?;
                dropped::print(&host.tree, &plan.tree, facts)?;
                let given = self.kernel_config.as_deref().zip(kernel_config);
                linux::print(&seen, &flags.disks, given, plan.debuggable, &mut found, facts)?;
                self.accepted(&plan, &findings, found, facts)
            }
            Err(refusal) => {
                found.report();
                refused(&refusal, &host, &findings, facts)
            }
        }
    }

    fn accepted(
        &self,
        plan: &Plan<'_>,
        findings: &Findings,
        mut found: Concerns,
        facts: &mut Value,
    ) -> Result<()> {
        if findings.is_unsized && !plan.debuggable {
            found.danger(Code::InitrdUnsized, crate::hazards::memory::UNSIZED);
        }
        facts["verdict"] = "boot".into();
        facts["entry"] = plan.entry.into();
        facts["debuggable"] = plan.debuggable.into();
        facts["cannot_run"] = findings.cannot_run.is_some().into();
        let outcome = found.raise();
        let mode = if plan.debuggable { ", and be debuggable" } else { "" };
        if findings.cannot_run.is_some() {
            report!(BAD, "verdict: "; "the firmware would start the guest, but it cannot run")?;
        } else if outcome.is_err() {
            report!(BAD, "verdict: "; "the firmware would start the guest, but it is not fit to ship")?;
        } else {
            report!(GOOD, "verdict: "; "the guest would boot{mode}")?;
        }
        outcome?;

        // A later warning is of a file that was in an output's way, and says nothing of the guest.
        let strictness = if self.strict { strict::demand_none(facts) } else { Ok(()) };
        let outputs = [
            (&self.out_dtb, &plan.tree[..], Access::Public),
            (&self.out_bcc, &plan.handover[..], Access::Secret),
        ];
        let outputs = outputs.map(|(path, bytes, access)| Some((path.as_deref()?, bytes, access)));
        let kept = files::write_together(outputs.into_iter().flatten())?;
        for (path, bytes, _) in outputs.into_iter().flatten() {
            note!("wrote {}: {} bytes", path.display(), bytes.len());
        }
        super::record_kept(&kept, facts);
        strictness
    }
}

fn refused(refusal: &Refusal, host: &Host, findings: &Findings, facts: &mut Value) -> Result<()> {
    let (reason, fix) = (refusal.reason(), fixes::for_refusal(refusal, host));
    let fix = match findings.no_footer.as_deref() {
        Some(why) if refusal.cause() == Cause::FooterMissing => why.into(),
        other => {
            other.inspect(|why| warning!(MayNotBoot, "{why}"));
            fix
        }
    };
    facts["verdict"] = "refused".into();
    facts["reason"] = reason.as_str().into();
    facts["code"] = refusal.cause().code().into();
    facts["cause"] = refusal.to_string().into();
    facts["fix"] = fix.as_str().into();
    report!(NOTABLE, "fix: "; "{fix}")?;
    report!(BAD, "verdict: "; "{reason}")?;
    note!("code: {}", refusal.cause().code());
    bail!("the firmware would refuse to boot: {reason}")
}
