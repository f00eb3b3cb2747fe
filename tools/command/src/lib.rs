//! What `pvmfw-tool` and `pvmfw-device` do alike: how they parse values, print JSON and exit.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

mod arguments;
pub mod values;

use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use processes::interrupt;
use serde_json::{Value, json};
use terminal::concern::{self, Refusal};
use terminal::{BAD, Code};

pub use self::arguments::parse;

/// The flags that every command takes.
#[derive(clap::Args)]
pub struct Common {
    /// Print one JSON object on standard output, and nothing else there
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    /// Lift the refusal with this code; may be repeated
    #[arg(
        long,
        global = true,
        display_order = 899,
        value_name = "CODE",
        hide_possible_values = true
    )]
    #[arg(value_parser = PossibleValuesParser::new(Code::ALL).try_map(|it| it.parse::<Code>().or(Err("unknown"))))]
    allow: Vec<Code>,
}

/// Runs `command`, and returns the exit status. `command` fills a JSON object with its "facts",
/// which `--json` prints even after a failure.
pub fn run(flags: &Common, command: impl FnOnce(&mut Value) -> anyhow::Result<()>) -> ExitCode {
    if flags.json {
        terminal::choose_json();
    }
    flags.allow.iter().copied().for_each(concern::allow);
    let mut facts = json!({});
    let result = interrupt::watch().map_err(Into::into).and_then(|()| command(&mut facts));
    interrupt::yield_to_signal();
    if let Err(error) = &result {
        report(error, &mut facts);
    }
    let is_printed = !flags.json || terminal::print_json(facts).is_ok();
    if result.is_ok() && is_printed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn report(error: &anyhow::Error, facts: &mut Value) {
    let mut lines = vec![format!("{error:#}")];
    if let Some(Refusal { first, others }) = error.downcast_ref() {
        lines.extend(others.iter().map(ToString::to_string));
        facts["code"] = first.code.to_string().into();
        facts["refusal_codes"] =
            [first].into_iter().chain(others).map(|it| it.code.to_string()).collect();
    }
    lines.iter().for_each(|line| terminal::note(BAD, "error: ", format_args!("{line}")));
    facts["error"] = lines.join("; and ").into();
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
