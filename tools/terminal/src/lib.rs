//! Prints all of a command's own output. Control characters are escaped, so that a name or a text
//! from a file cannot control the terminal.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

mod code;
pub mod concern;
pub mod outline;

use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anstyle::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

pub use self::code::Code;
pub use self::concern::Concerns;

pub const PLAIN: Style = Style::new();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default().bold();

/// The fewest bytes that get a progress bar. Less work is over before a bar could be read.
const PROGRESS_FROM: u64 = 32 << 20;

static JSON: AtomicBool = AtomicBool::new(false);

/// Prints a line of a command's result to standard output, unless `--json` was given. A closed pipe
/// is an error, not a panic. With `STYLE, label;` first, the line starts with that label.
#[macro_export]
macro_rules! report {
    ($style:ident, $label:expr; $($message:tt)+) => {
        $crate::report($style, $label, format_args!($($message)+))
    };
    ($($message:tt)+) => {
        $crate::report($crate::PLAIN, "", format_args!($($message)+))
    };
}

/// Prints a line to standard error.
#[macro_export]
macro_rules! note {
    ($($message:tt)+) => {
        $crate::note($crate::PLAIN, "", format_args!($($message)+))
    };
}

/// Prints a warning with the [`Code`] of this name. It is for what leaves the result right and safe.
#[macro_export]
macro_rules! warning {
    ($code:ident, $($message:tt)+) => {
        $crate::concern::warn($crate::concern::Concern {
            code: $crate::Code::$code,
            message: format!($($message)+),
        })
    };
}

/// Gives a [refusal](concern::Refusal) with the [`Code`] of this name, unless that code is allowed.
#[macro_export]
macro_rules! refuse {
    ($code:ident, $($message:tt)+) => {
        $crate::concern::refuse($crate::concern::Concern {
            code: $crate::Code::$code,
            message: format!($($message)+),
        })
    };
}

/// From now on, standard output is for [`print_json`] alone.
pub fn choose_json() {
    JSON.store(true, Relaxed);
}

pub fn is_json() -> bool {
    JSON.load(Relaxed)
}

pub fn report(style: Style, label: &str, message: fmt::Arguments<'_>) -> io::Result<()> {
    if is_json() { Ok(()) } else { line(&mut anstream::stdout(), style, label, message) }
}

/// Prints a line to standard error. A failure is ignored, since there is nowhere to report it.
pub fn note(style: Style, label: &str, message: fmt::Arguments<'_>) {
    drop(line(&mut anstream::stderr(), style, label, message));
}

/// Writes one escaped line. `out` drops the style where it is not a terminal, or where the user
/// wants no colour.
fn line(
    out: &mut dyn Write,
    style: Style,
    label: &str,
    message: fmt::Arguments<'_>,
) -> io::Result<()> {
    let message = printable(&message.to_string());
    out.write_all(format!("{style}{label}{style:#}{message}\n").as_bytes())
}

/// Prints a command's facts, with its warnings.
pub fn print_json(mut facts: Value) -> io::Result<()> {
    let warnings = concern::warnings();
    facts["warnings"] = warnings.iter().map(|it| it.message.as_str()).collect();
    facts["warning_codes"] = warnings.iter().map(|it| it.code.to_string()).collect();
    // JSON itself escapes only U+0000 to U+001F. Other control characters can occur only inside its
    // strings, where `\u` escapes are valid.
    let spell = |c: char| if c == '\n' { c.into() } else { format!("\\u{:04x}", u32::from(c)) };
    writeln!(io::stdout(), "{}", escape(&format!("{facts:#}"), spell))
}

/// `text` as this module prints it.
pub fn printable(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

/// Spells out control characters, and those that reorder a line.
fn escape(text: &str, spell: impl Fn(char) -> String) -> String {
    let reorders = |c| matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().fold(String::new(), |mut all, c| {
        if c.is_control() || reorders(c) {
            all.push_str(&spell(c))
        } else {
            all.push(c)
        }
        all
    })
}

/// Bytes from a file as text, with `\xNN` for each that is not UTF-8.
pub fn text(bytes: &[u8]) -> String {
    bytes.utf8_chunks().fold(String::new(), |mut all, chunk| {
        let _ = write!(all, "{}{}", chunk.valid(), chunk.invalid().escape_ascii());
        all
    })
}

/// A bar for work on `size` bytes. It shows only on a terminal, and only until it is dropped.
pub fn progress(work: &'static str, size: u64) -> ProgressBar {
    match ProgressStyle::with_template("{msg} {wide_bar} {bytes} of {total_bytes}") {
        Ok(style) if size >= PROGRESS_FROM => ProgressBar::new(size)
            .with_style(style)
            .with_message(work)
            .with_finish(ProgressFinish::AndClear),
        _ => ProgressBar::hidden(),
    }
}

/// Copies a VM's console to standard output, or with `--json` to standard error, until it ends.
/// Returns its first 64 KiB. What comes before the text `from` is not copied, unless that text
/// never comes.
pub fn relay(mut console: impl io::Read, from: &str) -> io::Result<String> {
    const HEAD_SIZE: usize = 64 * 1024;
    let (mut head, mut buffer, mut has_begun) = (Vec::new(), [0; 4096], from.is_empty());
    let mut out: Box<dyn Write> =
        if is_json() { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    loop {
        let piece = match console.read(&mut buffer) {
            Ok(0) => break,
            Ok(size) => &buffer[..size],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        head.extend(piece.iter().take(HEAD_SIZE - head.len()));
        if has_begun {
            out.write_all(piece)?;
        } else if let Some(at) = head.windows(from.len()).position(|it| it == from.as_bytes()) {
            has_begun = true;
            out.write_all(&head[at..])?;
        }
        out.flush()?;
    }
    if !has_begun {
        out.write_all(&head)?;
    }
    Ok(String::from_utf8_lossy(&head).into())
}
