//! One static program that is all of a sample device's user space. Its name says what it does.

mod device;
mod first_stage;
mod mapper;
mod sample;
mod service;

use std::env;
use std::process::ExitCode;

use anyhow::{Result, bail};
use loader_core::board::allow_unlock;
use rustix::system::{RebootCommand, reboot};

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args_os().map(|it| it.to_string_lossy().into_owned()).collect();
    let result = run(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
    if let Err(error) = &result {
        eprintln!("system: {error:#}");
    }
    // Linux would panic at the end of its first process.
    if rustix::process::getpid().is_init() {
        end(if result.is_ok() { RebootCommand::PowerOff } else { RebootCommand::Restart });
    }
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["/init", ..] => first_stage::run(),
        ["watch"] => first_stage::watch(),
        ["/sbin/init", ..] => sample::system(),
        [_, "apply", package] => service::update(package, Some(device::slot()?)),
        [_, "mark-successful"] => service::mark_successful(),
        [_, "allow-unlock", answer @ ("yes" | "no")] => {
            Ok(allow_unlock(&service::board()?, *answer == "yes")?)
        }
        _ => bail!("give `apply FILE`, `apply URL`, `mark-successful`, or `allow-unlock yes|no`"),
    }
}

/// Once the console has had its say. It returns only if Linux refuses.
fn end(how: RebootCommand) {
    let _ = rustix::termios::tcdrain(std::io::stdout());
    let _ = reboot(how);
}
