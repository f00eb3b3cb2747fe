//! Runs other programs. None outlives the tool, and the terminal's settings are restored after
//! each.

use std::io::{self, ErrorKind, Read};
use std::process::{Child, ChildStderr, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{fcntl_getfl, fcntl_setfl};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};

use crate::interrupt::Cleanup;

pub struct Running {
    child: Arc<Mutex<Child>>,
    _cleanup: [Cleanup; 2],
}

impl Running {
    /// Starts the program. If it is missing, the error is its name and `remedy`, which says where
    /// to get it.
    pub fn start(command: &mut Command, remedy: &str) -> Result<Self> {
        let restore = terminal_restorer();
        kill_when_we_die(command);
        let child = command.spawn().map_err(|error| {
            let program = command.get_program().display();
            match error.kind() {
                ErrorKind::NotFound => anyhow!("{program} {remedy}"),
                _ => anyhow!("cannot start {program}: {error}"),
            }
        })?;
        let child = Arc::new(Mutex::new(child));
        let shared = child.clone();
        let kill = Cleanup::new(move || kill(&shared));
        Ok(Self { child, _cleanup: [kill, restore] })
    }

    pub fn stdout(&self) -> Result<ChildStdout> {
        lock(&self.child).stdout.take().context("the program's output is not ours")
    }

    pub(crate) fn stderr(&self) -> Result<ChildStderr> {
        lock(&self.child).stderr.take().context("the program's errors are not ours")
    }

    pub fn kill(&self) {
        kill(&self.child);
    }

    /// The exit status, if there is one yet. If not, this sleeps for a moment first.
    pub fn poll(&self) -> io::Result<Option<ExitStatus>> {
        let status = lock(&self.child).try_wait()?;
        if status.is_none() {
            thread::sleep(Duration::from_millis(2));
        }
        Ok(status)
    }

    /// Waits for the program to end. It polls, so that a signal's cleanup can lock the child and
    /// kill it.
    pub fn wait(&self) -> io::Result<ExitStatus> {
        loop {
            if let Some(status) = self.poll()? {
                return Ok(status);
            }
        }
    }
}

/// The standard output of a program that must succeed. Its standard error goes to the user.
pub fn output(command: &mut Command, remedy: &str, limit: u64) -> Result<Vec<u8>> {
    let running = Running::start(command.stdout(Stdio::piped()), remedy)?;
    let (program, mut bytes) = (command.get_program().display(), Vec::new());
    running.stdout()?.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, "{program} writes more than {limit} bytes");
    let status = running.wait()?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(bytes)
}

fn kill(child: &Mutex<Child>) {
    // Both calls fail only if the child is gone already.
    let mut child = lock(child);
    let _ = child.kill();
    let _ = child.wait();
}

fn lock(child: &Mutex<Child>) -> MutexGuard<'_, Child> {
    child.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Restores the terminal's present settings later. A VMM makes its terminal raw and non-blocking,
/// and cannot undo that if it is killed.
fn terminal_restorer() -> Cleanup {
    let (settings, flags) = (tcgetattr(io::stdin()), fcntl_getfl(io::stdin()));
    Cleanup::new(move || {
        let modes = |it: &Termios| (it.input_modes, it.output_modes, it.local_modes);
        // Set the modes only if they changed: a job in the background is stopped for setting them.
        if let (Ok(before), Ok(now)) = (settings, tcgetattr(io::stdin()))
            && modes(&before) != modes(&now)
        {
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, &before);
        }
        let _ = flags.and_then(|flags| fcntl_setfl(io::stdin(), flags));
    })
}

/// No cleanup runs after SIGKILL, so the kernel is asked to end the program then.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn kill_when_we_die(command: &mut Command) {
    use std::os::unix::process::CommandExt;

    use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

    let parent = getpid();
    let ask = move || {
        set_parent_process_death_signal(Some(Signal::TERM))?;
        if getppid() == Some(parent) { Ok(()) } else { Err(ErrorKind::Interrupted.into()) }
    };
    // SAFETY: Between fork and exec, `ask` makes two system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn kill_when_we_die(_: &mut Command) {}
