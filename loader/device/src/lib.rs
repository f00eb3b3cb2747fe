//! The `pvmfw-device` command. This library exists so that other packages' tests can build the same
//! program.

#[macro_use]
extern crate terminal;

mod commands;
mod console;
mod device;
mod relay;
mod release;
mod uefi;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::commands::{apdu, boot, bring_up, card, create, fastboot, ota, sign, status};

const AFTER_HELP: &str = "\
Examples:
  pvmfw-device create phone
  pvmfw-device boot phone
  pvmfw-device status phone

Exit status: 0 for success, 1 for a refusal or bad input, 2 for a wrong call.";

/// Builds, boots and services a model of an A/B device. A device is a folder.
#[derive(Parser)]
#[command(name = "pvmfw-device", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(flatten)]
    common: command::Common,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a device: a signed disk, fuses and a secure element
    Create(create::Create),
    /// Boot it in QEMU, through resets and fallbacks, until a system powers off
    Boot(boot::Boot),
    /// Show its slots, its lock state and its rollback indexes
    Status(status::Status),
    /// Sign a release, and write the image of each partition
    Sign(sign::Sign),
    /// Make or apply an update, or end its trial
    #[command(subcommand)]
    Ota(ota::Ota),
    /// Serve fastboot for it, without QEMU
    Fastboot(fastboot::Fastboot),
    /// Allow or forbid unlocking it, as its user would in its settings
    AllowUnlock(fastboot::AllowUnlock),
    /// Send commands to its secure element
    Apdu(apdu::Apdu),
    /// Offer its secure element to PC/SC, through vpcd
    Card(card::Card),
    /// Write the files for a board of your own: BOOTAA64.EFI, and the pvmfw step as a C library
    BringUp(bring_up::BringUp),
}

/// Runs the command in the process's arguments.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let cli: Cli = command::parse(std::env::args_os());
    command::run(&cli.common, |facts| {
        let result = cli.command.run(facts);
        if let Some(cause) =
            result.as_ref().err().map(files::Mistake::behind).and_then(loader_update::cause_of)
        {
            facts["code"] = cause.code().into();
        }
        result
    })
}

impl Command {
    fn run(&self, facts: &mut serde_json::Value) -> anyhow::Result<()> {
        match self {
            Self::Create(command) => command.run(facts),
            Self::Boot(command) => command.run(facts),
            Self::Status(command) => command.run(facts),
            Self::Sign(command) => command.run(facts),
            Self::Ota(command) => command.run(facts),
            Self::Fastboot(command) => command.run(),
            Self::AllowUnlock(command) => command.run(facts),
            Self::Apdu(command) => command.run(facts),
            Self::Card(command) => command.run(),
            Self::BringUp(command) => command.run(facts),
        }
    }
}

/// One of the programs that `build.rs` makes.
macro_rules! built {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name)).as_slice()
    };
}
pub(crate) use built;

#[test]
fn every_command_has_examples_that_parse() {
    let top = <Cli as clap::CommandFactory>::command();
    command::assert_examples(&top, &top);
}
