//! The `pvmfw-tool` command. Its interface is its command line; this library exists so that other
//! packages' tests can build the same program.

#![forbid(unsafe_code)]

#[macro_use]
mod terminal;

mod commands;
mod files;
mod values;
mod vmm;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::commands::{bcc, demo, image, instance, keygen, overlay, run, sign};

/// Signs, packs and runs protected guests.
#[derive(Parser)]
#[command(name = "pvmfw-tool", version)]
#[command(
    after_help = "Exit status: 0 for success, 1 for a refusal or bad input, 2 for a wrong call."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Boot a signed guest in QEMU, then show that a changed one is refused
    Demo(demo::Demo),
    /// Make an RSA key to sign guests with
    Keygen(keygen::Keygen),
    /// Sign a kernel, and with it an initrd and a command line
    Sign(sign::Sign),
    /// Make or check a DICE handover
    #[command(subcommand)]
    Bcc(bcc::Bcc),
    /// Write the firmware with a trusted key, for a loader that appends the config data
    Firmware(image::Firmware),
    /// Write the firmware with a trusted key and config data, ready to run
    Pack(Box<image::Pack>),
    /// Make an instance disk
    #[command(subcommand)]
    Instance(instance::Instance),
    /// Play the host: run a packed image and a guest
    Run(run::Run),
    /// Apply overlays to a device tree
    Overlay(overlay::Overlay),
}

impl Command {
    fn run(&self) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run(),
            Self::Keygen(command) => command.run(),
            Self::Sign(command) => command.run(),
            Self::Bcc(command) => command.run(),
            Self::Firmware(command) => command.run(),
            Self::Pack(command) => command.run(),
            Self::Instance(command) => command.run(),
            Self::Run(command) => command.run(),
            Self::Overlay(command) => command.run(),
        }
    }
}

/// Android's packer has our name and no subcommand. A call in its form is a `pack`.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if let [_, first, inputs @ ..] = &arguments[..]
        && !first.to_str().is_some_and(|word| {
            word.starts_with('-') || word == "help" || Command::has_subcommand(word)
        })
        && inputs.len() >= 2
        && inputs.iter().all(|input| Path::new(input).is_file())
    {
        arguments.insert(1, "pack".into());
    }
    arguments
}

/// Runs the command in the process's arguments.
#[doc(hidden)]
pub fn main() -> ExitCode {
    match Cli::parse_from(arguments()).command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
