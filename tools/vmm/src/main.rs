//! `pvmfw-vmm`. Its exit status is 0 after a power-off, 32 after a reset, and 1 after an error.

use std::os::fd::AsFd;
use std::process::{self, ExitCode};
use std::{env, io};

use anyhow::Result;
use pvmfw_vmm::options::Options;
use pvmfw_vmm::vm::{self, Ending};
use pvmfw_vmm::{machine, nested};

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("{error:#}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode> {
    if process::id() == 1 {
        nested::be_init()?;
    }
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    if arguments == ["--probe"] {
        return machine::open(true).map(|_| ExitCode::SUCCESS);
    }
    let input = io::stdin().as_fd().try_clone_to_owned()?;
    let output = io::stdout().as_fd().try_clone_to_owned()?;
    Ok(match vm::run(&Options::parse(arguments)?, input.into(), output.into())? {
        Ending::PowerOff => ExitCode::SUCCESS,
        Ending::Reset => 32.into(),
    })
}
