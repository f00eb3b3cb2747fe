//! The `pvmfw-tool` command. Its interface is its command line; this library exists so that other
//! packages' tests can build the same program.

#[macro_use]
extern crate terminal;

mod commands;
mod hazards;
mod overlays;
mod vmm;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use serde_json::Value;

use crate::commands::{
    attest, bcc, check, demo, image, initramfs, inspect, instance, keygen, manual, measure,
    overlay, policy, run, sign,
};

const AFTER_HELP: &str = "\
Examples:
  pvmfw-tool demo
  pvmfw-tool keygen -o key.pem
  pvmfw-tool bcc new -o device.bcc
  pvmfw-tool sign --key key.pem --kernel vmlinuz --initrd initrd.img -o Image.signed
  pvmfw-tool pack --avb-key key.pem --platform qemu-virt --bcc device.bcc -o pvmfw.img
  pvmfw-tool check --image pvmfw.img --kernel Image.signed --initrd initrd.img
  pvmfw-tool run --image pvmfw.img --kernel Image.signed --initrd initrd.img

Exit status: 0 for success, 1 for a refusal or bad input, 2 for a wrong call.";

/// Signs, packs, checks and runs protected guests.
#[derive(Parser)]
#[command(name = "pvmfw-tool", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(flatten)]
    common: command::Common,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Boot a signed guest in QEMU, then show that a changed one is refused
    Demo(demo::Demo),
    /// Make an RSA or ML-DSA key to sign guests with
    Keygen(keygen::Keygen),
    /// Make an initramfs that opens and mounts a verified root disk
    Initramfs(initramfs::Initramfs),
    /// Sign a kernel, and with it an initrd, a command line and a root disk
    Sign(Box<sign::Sign>),
    /// Say what a guest's certificate will say, from its files
    Measure(measure::Measure),
    /// Make, export or check a DICE handover, or attest a guest
    #[command(subcommand)]
    Bcc(bcc::Bcc),
    /// Keep the list of devices and releases that `attest` admits
    #[command(subcommand)]
    Policy(policy::Policy),
    /// Check a guest's certificate request, and give it a certificate or a secret
    Attest(attest::Attest),
    /// Write the firmware with a trusted key, for a loader that appends the config data
    Firmware(image::Firmware),
    /// Write the firmware with a trusted key and config data, ready to run
    Pack(Box<image::Pack>),
    /// Make an instance disk
    #[command(subcommand)]
    Instance(instance::Instance),
    /// Say what the firmware would do with a guest, step by step, without a VM
    Check(check::Check),
    /// Play the host: run a packed image and a guest
    Run(run::Run),
    /// Say what a file is, and what is in it
    Inspect(inspect::Inspect),
    /// Apply overlays to a device tree
    Overlay(overlay::Overlay),
    /// Print completions for a shell
    Completions(manual::Completions),
    /// Print the man page
    Man(manual::Man),
}

impl Command {
    /// `facts` is an object, and gets what `--json` prints. It may be filled even on a failure.
    fn run(&self, facts: &mut Value) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run(facts),
            Self::Keygen(command) => command.run(facts),
            Self::Initramfs(command) => command.run(facts),
            Self::Sign(command) => command.run(facts),
            Self::Measure(command) => command.run(facts),
            Self::Bcc(command) => command.run(facts),
            Self::Policy(command) => command.run(facts),
            Self::Attest(command) => command.run(facts),
            Self::Firmware(command) => command.run(facts),
            Self::Pack(command) => command.run(facts),
            Self::Instance(command) => command.run(facts),
            Self::Check(command) => command.run(facts),
            Self::Run(command) => command.run(facts),
            Self::Inspect(command) => command.run(facts),
            Self::Overlay(command) => command.run(facts),
            Self::Completions(command) => command.run(facts),
            Self::Man(command) => command.run(facts),
        }
    }

    /// Gives the JSON the firmware's code, if this command failed because the firmware would refuse
    /// its file. Not for every command: `measure` has a field `code` of its own, and a code from
    /// `bcc verify` is about the guest, never about the verifier's own files.
    fn record_code(&self, error: &anyhow::Error, facts: &mut Value) {
        if let Self::Sign(_) | Self::Pack(_) | Self::Inspect(_) = self
            && let Some(refusal) = error.downcast_ref::<pvmfw_core::Refusal>()
        {
            facts["code"] = refusal.cause().code().into();
        }
    }
}

/// Android's packer has our name and no subcommand. A call in its form is a `pack`, also with flags
/// behind its files.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if let [_, first, rest @ ..] = &arguments[..]
        && !first.to_str().is_some_and(|word| {
            word.starts_with('-') || word == "help" || Command::has_subcommand(word)
        })
        && let Some(inputs) = rest.split(|it| it.as_encoded_bytes().starts_with(b"--")).next()
        && inputs.len() >= 2
        && inputs.iter().all(|input| Path::new(input).is_file())
    {
        arguments.insert(1, "pack".into());
    }
    arguments
}

/// Ends the tool as for any other wrong call.
fn wrong_call(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}

/// Runs the command in the process's arguments.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let cli: Cli = command::parse(arguments());
    command::run(&cli.common, |facts| {
        cli.command.run(facts).inspect_err(|error| cli.command.record_code(error, facts))
    })
}

#[test]
fn every_command_has_examples_that_parse() {
    let top = <Cli as clap::CommandFactory>::command();
    command::assert_examples(&top, &top);
}
