//! All of the tool's own output. Names and text from files pass through here, and stay text.

use std::fmt;
use std::io::{self, Write};

/// Prints a line of a command's result to standard output. A closed pipe is an error, not a panic.
macro_rules! report {
    ($($message:tt)+) => {
        $crate::terminal::line(&mut std::io::stdout(), format_args!($($message)+))
    };
}

/// Prints a line to standard error. If that fails, there is nowhere to say so.
macro_rules! note {
    ($($message:tt)+) => {
        drop($crate::terminal::line(&mut std::io::stderr(), format_args!($($message)+)))
    };
}

pub fn line(out: &mut dyn Write, message: fmt::Arguments<'_>) -> io::Result<()> {
    writeln!(out, "{}", escape(&message.to_string()))
}

/// Spells out control characters, and those that reorder a line.
fn escape(text: &str) -> String {
    let marks = ['\u{200e}'..='\u{200f}', '\u{2028}'..='\u{202e}', '\u{2066}'..='\u{2069}'];
    let reorders = |c: char| marks.iter().any(|range| range.contains(&c));
    let one = |c: char| {
        if c.is_control() || reorders(c) { c.escape_default().to_string() } else { c.into() }
    };
    text.chars().map(one).collect()
}
