//! What `pvmfw-tool` and `pvmfw-device` do alike: how they parse values, print JSON and exit.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

mod arguments;
pub mod values;

use std::process::ExitCode;

use processes::interrupt;
use serde_json::{Value, json};

pub use self::arguments::parse;

/// Runs `command`, and returns the exit status. `command` fills a JSON object with its "facts",
/// which `--json` prints even after a failure.
pub fn run(is_json: bool, command: impl FnOnce(&mut Value) -> anyhow::Result<()>) -> ExitCode {
    if is_json {
        terminal::choose_json();
    }
    let mut facts = json!({});
    let result = interrupt::watch().map_err(Into::into).and_then(|()| command(&mut facts));
    interrupt::yield_to_signal();
    if let Err(error) = &result {
        terminal::note(terminal::BAD, "error: ", format_args!("{error:#}"));
        facts["error"] = format!("{error:#}").into();
    }
    let is_printed = !is_json || terminal::print_json(facts).is_ok();
    if result.is_ok() && is_printed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Asserts that `command` and each one under it has examples in its help, and that they parse.
pub fn assert_examples(top: &clap::Command, command: &clap::Command) {
    let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let examples: Vec<_> = help.lines().filter(|it| it.starts_with("  pvmfw-")).collect();
    assert!(!examples.is_empty(), "{command} has no example");
    for example in examples {
        let words = example.split_whitespace().take_while(|word| !["|", ">"].contains(word));
        assert!(top.clone().try_get_matches_from(words).is_ok(), "{example}");
    }
    command.get_subcommands().for_each(|it| assert_examples(top, it));
}
