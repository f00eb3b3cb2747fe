//! How a VM ended. A VMM sees only a power-off or a reset; the console tells the rest.

use processes::console::Console;
use pvmfw_core::{Cause, Reason};
use qemu::Stop;
use serde_json::Value;

const PANIC: &str = "Kernel panic - not syncing: ";
/// How Linux's panic begins if the root disk is changed, unreadable or missing.
const ROOT_PANICS: [&str; 2] = ["dm-verity device ", "VFS: Unable to mount root fs"];
const INITRAMFS: &str = "initramfs: ";
/// How the lines begin after which our initramfs goes on.
const INITRAMFS_WARNINGS: [&str; 3] = ["warning: ", "cannot load ", "programs can print only "];

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    PowerOff,
    /// With the cause, if the firmware printed a code that this tool knows.
    Refused(Reason, Option<Cause>),
    /// The guest reset the VM, as Linux does after a failure.
    Reset(Option<Failure>),
    /// The VM was stopped at its time limit. A failure may have left it hanging.
    TimedOut(Option<Failure>),
}

/// What went wrong in a Linux guest, in the words of its console.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    Panic(String),
    Root(String),
}

impl Ending {
    /// For a VMM on whose console the firmware names the reason of a refusal.
    pub fn of(stop: Stop, console: &Console) -> Self {
        Self::with_reason(stop, reason_on(&console.head), console)
    }

    pub fn with_reason(stop: Stop, reason: Option<Reason>, console: &Console) -> Self {
        match (stop, reason) {
            (Stop::PowerOff, _) => Self::PowerOff,
            (Stop::Reset, Some(reason)) => Self::Refused(reason, cause_on(&console.head)),
            (Stop::Reset, None) => Self::Reset(Failure::on(&console.tail)),
            (Stop::TimedOut, _) => Self::TimedOut(Failure::on(&console.tail)),
        }
    }

    /// Adds the ending to `run`'s JSON.
    pub fn record(&self, facts: &mut Value) {
        facts["ending"] = self.name().into();
        if let Self::Refused(reason, cause) = self {
            if let Some(cause) = cause {
                facts["code"] = cause.code().into();
            }
            facts["reason"] = reason.as_str().into();
        }
        if let Self::Reset(Some(failure)) | Self::TimedOut(Some(failure)) = self {
            facts["failure"] = failure.name().into();
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::PowerOff => "power-off",
            Self::Refused(..) => "refused",
            Self::Reset(_) => "reset",
            Self::TimedOut(_) => "timeout",
        }
    }
}

impl Failure {
    /// The first failure that `console` shows, since a later one follows from it.
    fn on(console: &str) -> Option<Self> {
        let starts = |text: &str, starts: &[&str]| starts.iter().any(|it| text.starts_with(it));
        console.lines().map(without_time).find_map(|line| {
            if let Some(text) = line.strip_prefix(PANIC) {
                let kind = if starts(text, &ROOT_PANICS) { Self::Root } else { Self::Panic };
                return Some(kind(text.into()));
            }
            let text = line.strip_prefix(INITRAMFS)?;
            (!starts(text, &INITRAMFS_WARNINGS)).then(|| Self::Root(text.into()))
        })
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Panic(_) => "kernel-panic",
            Self::Root(_) => "root-failed",
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Panic(text) => format!("the kernel panicked: {text}"),
            Self::Root(text) => format!("the root disk failed: {text}"),
        }
    }
}

/// A line of Linux's log without its time and its caller, such as `[    0.041337][    T1] `. An
/// unfinished line of a program, such as a prompt, may come before the time.
fn without_time(line: &str) -> &str {
    let is_number = |field: &str| {
        let digits = field.trim_start_matches([' ', 'T', 'C']).replacen('.', "", 1);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    let split = |(at, _): (usize, _)| {
        let (_, field) = line[..at].rsplit_once('[')?;
        is_number(field).then(|| &line[at + 2..])
    };
    line.match_indices("] ").find_map(split).unwrap_or(line).trim_end()
}

pub fn reason_named(word: &str) -> Option<Reason> {
    Reason::ALL.iter().copied().find(|reason| reason.as_str() == word)
}

/// The reason in a console's last line, if every line before that is the firmware's.
fn reason_on(console: &str) -> Option<Reason> {
    let mut lines = console.lines().skip_while(|line| line.starts_with("pvmfw: "));
    reason_named(lines.next().filter(|_| lines.next().is_none())?)
}

/// The cause whose code the firmware printed on `console`.
fn cause_on(console: &str) -> Option<Cause> {
    let code = console.lines().find_map(|line| line.strip_prefix("pvmfw: code: "))?;
    Cause::ALL.iter().copied().find(|cause| cause.code() == code)
}

#[test]
fn a_failure_is_read_from_each_form_of_linux_s_log() {
    let (panic, root) =
        (|it: &str| Some(Failure::Panic(it.into())), |it: &str| Some(Failure::Root(it.into())));
    for (console, failure) in [
        ("Kernel panic - not syncing: Oops\r\n", panic("Oops")),
        ("[    0.5] Kernel panic - not syncing: a [1] b\r\n[    0.6] CPU: 0\r\n", panic("a [1] b")),
        ("[12345.6][    T1] Kernel panic - not syncing: Oops", panic("Oops")),
        ("login: [    9.1] Kernel panic - not syncing: Oops", panic("Oops")),
        ("[ 1.0] Kernel panic - not syncing: dm-verity device x", root("dm-verity device x")),
        ("[ 1.0] initramfs: no disk\n[ 1.1] Kernel panic - not syncing: Oops", root("no disk")),
        ("[ 1.0] initramfs: cannot load \"a.ko\": 19\n[ 2.0] reboot: Restarting system", None),
        ("[ 1.0] [U] Kernel panic - not syncing: says a program", None),
        ("no Kernel panic - not syncing: here", None),
    ] {
        assert_eq!(Failure::on(console), failure, "{console}");
    }
}
