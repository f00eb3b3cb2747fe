//! A program's standard error. Its messages quote names that the user gave, so they are escaped
//! before they reach the terminal.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::Result;
use terminal::{note, text};

use crate::child::Running;
use crate::console::GRACE;

/// How many of its last lines count as a program's reason. A hint may follow the error itself.
const LAST_LINES: usize = 4;
/// A longer line is passed on in pieces.
const MAX_LINE: u64 = 8192;

/// The last lines of a program, which arrive when it closes its standard error.
pub struct Errors(Receiver<VecDeque<String>>);

impl Errors {
    /// Like [`Running::start`], and passes on each line of standard error that `is_wanted`.
    pub fn start(
        command: &mut Command,
        remedy: &str,
        is_wanted: fn(&str) -> bool,
    ) -> Result<(Running, Self)> {
        let program = Running::start(command.stderr(Stdio::piped()), remedy)?;
        let (mut pipe, (sender, receiver)) = (BufReader::new(program.stderr()?), mpsc::channel());
        thread::Builder::new().spawn(move || {
            let (mut last, mut bytes) = (VecDeque::new(), Vec::new());
            while let Ok(1..) = pipe.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes) {
                let line = text(bytes.trim_ascii_end());
                bytes.clear();
                if is_wanted(&line) {
                    note!("{line}");
                    last.push_back(line);
                    last.drain(..last.len().saturating_sub(LAST_LINES));
                }
            }
            let _ = sender.send(last);
        })?;
        Ok((program, Self(receiver)))
    }

    /// Waits until all has been passed on, and returns the last lines. The program has ended.
    pub fn finish(self) -> String {
        self.0.recv_timeout(GRACE).map(|lines| Vec::from(lines).join("\n")).unwrap_or_default()
    }
}

/// Why a program ended, on one line. `errors` is what it printed.
pub fn reason(status: ExitStatus, errors: &str) -> String {
    let lines: Vec<_> = errors.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    match &lines[lines.len().saturating_sub(LAST_LINES)..] {
        [] => format!("it ended without a message ({status})"),
        last => format!("{} ({status})", last.join("; ")),
    }
}
