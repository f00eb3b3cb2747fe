//! One static program that is all of a sample device's user space. The name that it is started
//! under says what it does: `/init` is the ramdisk's init, `/sbin/init` the system's, and any other
//! name the update client.

mod device;
mod first_stage;
mod health;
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
        print_code("system", error);
    }
    // Linux would panic at the end of its first process.
    if rustix::process::getpid().is_init() {
        // An I/O error that cannot be counted would reset the device for ever.
        let counted = result.as_ref().map_or_else(health::count_io_error, |()| Ok(()));
        if let Err(error) = &counted {
            eprintln!("system: halted: {error:#}");
            print_code("system", error);
        }
        let resets = result.is_err() && counted.is_ok();
        end(if resets { RebootCommand::Restart } else { RebootCommand::PowerOff });
    }
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["/init", ..] => first_stage::run(),
        ["watch"] => health::watch(),
        ["/sbin/init", ..] => sample::system(),
        [_, "apply", package] => service::update(package, Some(device::slot()?), None),
        [_, "apply", package, "--min-battery", percent]
        | [_, "apply", "--min-battery", percent, package] => {
            service::update(package, Some(device::slot()?), Some(percent))
        }
        [_, "mark-successful"] => service::mark_successful(),
        [_, "allow-unlock", answer @ ("yes" | "no")] => {
            Ok(allow_unlock(&*service::board()?, *answer == "yes")?)
        }
        [_, "wipe-data"] => service::wipe_data(),
        _ => bail!(
            "give `apply FILE|URL [--min-battery PERCENT]`, `mark-successful`, \
             `allow-unlock yes|no`, or `wipe-data`"
        ),
    }
}

/// Follows the line about a refusal with its code, as the loader's stages do.
fn print_code(source: &str, error: &anyhow::Error) {
    if let Some(cause) = loader_update::cause_of(error) {
        eprintln!("{source}: code: {}", cause.code());
    }
}

/// Resets or powers off, once the console has sent all its output. It returns only if Linux
/// refuses.
fn end(how: RebootCommand) {
    let _ = rustix::termios::tcdrain(std::io::stdout());
    let _ = reboot(how);
}
