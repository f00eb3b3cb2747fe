//! `demo`, which goes from a new key to a booted guest. Each step is a command line that is printed
//! and then run, so what the user reads is what happened.

mod inputs;

use std::path::PathBuf;
use std::{env, fs, path};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use files::{Access, KERNEL, Scratch};
use pvmfw_core::Reason;
use serde_json::{Value, json};

use crate::vmm::{Ending, qemu};
use crate::{Cli, Command};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool demo --kernel Image --keep demo")]
pub struct Demo {
    /// An arm64 Linux kernel, to boot with a built-in initramfs [default: a built-in bare-metal
    /// guest]
    #[arg(long, value_name = "F")]
    kernel: Option<PathBuf>,
    /// Leave the demo's files in this new folder
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

impl Demo {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        qemu::check_installed()?;
        let linux = self.kernel.as_deref().map(|path| KERNEL.read(path)).transpose()?;
        let temporary = Scratch::new()?;
        let folder = path::absolute(self.keep.as_deref().unwrap_or(&temporary.path))?;
        let is_empty = fs::create_dir_all(&folder)
            .and_then(|()| fs::read_dir(&folder))
            .map(|mut files| files.next().is_none());
        ensure!(
            is_empty.with_context(|| format!("cannot make {}", folder.display()))?,
            "{} is not empty",
            folder.display()
        );
        env::set_current_dir(&folder)?;

        let write = |name: &str, bytes: &[u8]| files::write(name.as_ref(), bytes, Access::Public);
        write("kernel", linux.as_deref().unwrap_or(inputs::BARE_METAL_GUEST))?;
        write("demo.dtbo", &inputs::overlay()?)?;
        let (initrd, cmdline) =
            if linux.is_some() { (" --initrd initrd", " --cmdline quiet") } else { ("", "") };
        if linux.is_some() {
            write("initrd", &file_formats::initramfs::build(Some(inputs::INIT), &[])?)?;
        }

        report!("# Make a signing key, and a handover such as a device's bootloader would give.")?;
        step("keygen -o key.pem")?;
        step("bcc new -o device.bcc")?;
        heading(
            "Sign the guest, and pack the firmware with the key, the handover and an overlay.",
        )?;
        step(&format!("sign --key key.pem --kernel kernel{initrd}{cmdline} -o kernel.signed"))?;
        step(
            "pack --avb-key key.pem --platform qemu-virt --bcc device.bcc --dtbo demo.dtbo -o pvmfw.img",
        )?;
        heading("Boot it.")?;
        step(&format!("run --image pvmfw.img --kernel kernel.signed{initrd}"))?;

        heading("Change one byte of the signed kernel, and boot again.")?;
        let mut changed = KERNEL.read("kernel.signed".as_ref())?;
        let middle = usize::try_from(avb::Footer::parse(&changed)?.original_size() / 2)?;
        changed[middle] ^= 1;
        write("kernel.changed", &changed)?;
        let ending =
            match announce(&format!("run --image pvmfw.img --kernel kernel.changed{initrd}"))? {
                Command::Run(run) => run.boot(&mut json!({}))?,
                _ => bail!("the last step is not a run"),
            };
        ensure!(
            matches!(ending, Ending::Refused(Reason::PayloadVerificationFailed, _)),
            "the changed kernel was not refused"
        );
        *facts = json!({ "signed": Ending::PowerOff.name(), "changed": ending.name() });
        heading("The signed guest booted, and the changed one was refused.")
    }
}

fn heading(text: &str) -> Result<()> {
    report!("")?;
    Ok(report!("# {text}")?)
}

fn step(arguments: &str) -> Result<()> {
    announce(arguments)?.run(&mut json!({}))
}

fn announce(arguments: &str) -> Result<Command> {
    let line = format!("pvmfw-tool {arguments}");
    report!("$ {line}")?;
    Ok(Cli::try_parse_from(line.split(' '))?.command)
}
