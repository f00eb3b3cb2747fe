//! Parses a command's arguments. clap's errors quote an argument as it is, so one that could
//! control the terminal is escaped here.

use std::ffi::OsString;
use std::process;

use clap::builder::Styles;
use clap::error::ContextValue;
use clap::{Args, Parser};
use terminal::{concern, note, printable};

use crate::Common;

/// Like [`Parser::parse_from`]: it ends the process after `--help` or a wrong call.
pub fn parse<T: Parser>(arguments: impl IntoIterator<Item = OsString>) -> T {
    let arguments: Vec<_> = arguments.into_iter().collect();
    allow_leading(&arguments);
    T::try_parse_from(&arguments).unwrap_or_else(|error| {
        let mut texts = arguments.iter().map(|it| it.to_string_lossy());
        if !error.use_stderr() || texts.all(|it| printable(&it) == it) {
            error.exit()
        }
        // Once more without colour, so that every escape sequence in the text is the user's.
        let plain = T::command().styles(Styles::plain()).try_get_matches_from(&arguments);
        exit_escaped(plain.err().unwrap_or(error))
    })
}

/// Heeds each `--allow` before the subcommand. clap drops those if there is another behind it.
fn allow_leading(arguments: &[OsString]) {
    let leading = Common::augment_args(clap::Command::new("")).allow_external_subcommands(true);
    if let Ok(matches) = leading.try_get_matches_from(arguments) {
        matches.get_many("allow").into_iter().flatten().copied().for_each(concern::allow);
    }
}

fn exit_escaped(mut error: clap::Error) -> ! {
    // This keeps an argument with a line break on one line.
    let quoted = error.context().filter_map(|(kind, value)| match value {
        ContextValue::String(text) => Some((kind, ContextValue::String(printable(text)))),
        _ => None,
    });
    for (kind, value) in quoted.collect::<Vec<_>>() {
        error.insert(kind, value);
    }
    error.render().ansi().to_string().lines().for_each(|line| note!("{line}"));
    process::exit(error.exit_code())
}
