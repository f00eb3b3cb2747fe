//! Surveys the command line of a program that clap parses.
//!
//! The help names the subcommands, flags and arguments. What it leaves out is learnt from the
//! errors of wrong calls: which flags may be repeated, which are required, and which go together.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use test_support::Folder;

use crate::help::{self, Entry};
use crate::interface::{EXCLUDES, Interface, NEEDS};
use crate::programs::{WRONG_CALL, probe};

/// Each flag with a value must accept one of these, or an instance ID.
const SAMPLES: [&str; 10] =
    ["1", "2048", "a:1", "1:1", "a:b:c", "a=b", "1.0", "/dev/vdb", "127.0.0.1:0", "no-effect"];

/// Adds the facts of `call`, such as `pvmfw-tool bcc`, and of every subcommand under it.
pub fn survey(folder: &Folder, call: &str, all: &mut Interface) -> Result<()> {
    let output = probe(folder, &format!("{call} -h"))?;
    ensure!(output.status.success(), "`{call} -h` fails");
    let (help, command) = (String::from_utf8(output.stdout)?, Command { folder, call });

    let always_needed = command.missing("")?;
    all.add(call, "the command", "exists");
    always_needed.iter().for_each(|claim| all.add(call, "the command", claim));

    for (number, entry) in (1..).zip(help::entries(&help, "Arguments:")) {
        let repeats = entry.name.ends_with("...").then(|| "may be repeated".into());
        for claim in entry.claims().into_iter().chain(repeats).chain(["exists".into()]) {
            all.add(call, &format!("argument {number}"), claim);
        }
    }

    let mut given_flags = Vec::new();
    for entry in help::entries(&help, "Options:") {
        let flag = long_flag(&entry.name).with_context(|| format!("{call}: {}", entry.name))?;
        let mut claims = entry.claims();
        claims
            .push(if entry.name.contains('<') { "takes a value" } else { "takes no value" }.into());
        claims
            .extend(entry.name.split_once(", ").map(|(short, _)| format!("has the alias {short}")));
        if !["--help", "--version"].contains(&flag) {
            let given = command.with_sample(flag, &entry)?;
            claims.extend(command.other_uses(flag, &given)?);
            claims.extend(&command.missing(&given)? - &always_needed);
            given_flags.push(given);
        }
        claims.into_iter().for_each(|claim| all.add(call, flag, claim));
    }
    command.add_conflicts(given_flags, all)?;

    let subcommands = help::entries(&help, "Commands:").into_iter().filter(|it| it.name != "help");
    subcommands.into_iter().try_for_each(|it| survey(folder, &format!("{call} {}", it.name), all))
}

/// The first long flag in a piece of help or of an error.
fn long_flag(text: &str) -> Option<&str> {
    text[text.find("--")?..].split([' ', '=', '\'', '.']).next()
}

struct Command<'a> {
    folder: &'a Folder,
    call: &'a str,
}

impl Command<'_> {
    /// The first paragraph of the complaint about these arguments, if they are a wrong call.
    fn complaint(&self, arguments: &str) -> Result<Option<String>> {
        let output = probe(self.folder, &format!("{} {arguments}", self.call))?;
        let errors = String::from_utf8(output.stderr)?;
        let paragraph = errors.split("\n\n").next().map(String::from);
        Ok(paragraph.filter(|_| output.status.code() == WRONG_CALL))
    }

    /// Whether these flags are well formed. `-h` ends the call before anything is found missing.
    fn parses(&self, flags: &str) -> Result<bool> {
        Ok(self.complaint(&format!("{flags} -h"))?.is_none())
    }

    /// The flag as it is given in a call, with a value if it takes one.
    fn with_sample(&self, flag: &str, entry: &Entry) -> Result<String> {
        if !entry.name.contains('<') {
            return Ok(flag.into());
        }
        let instance_id = "0".repeat(128);
        for value in entry.possible_values().into_iter().chain(SAMPLES).chain([&*instance_id]) {
            if self.parses(&format!("{flag}={value}"))? {
                return Ok(format!("{flag}={value}"));
            }
        }
        anyhow::bail!("`{} {flag}` takes none of the sample values; add one to SAMPLES", self.call)
    }

    /// Whether the flag may be repeated, and whether it has avbtool's spelling as a hidden alias.
    fn other_uses(&self, flag: &str, given: &str) -> Result<Vec<String>> {
        let mut claims = Vec::new();
        if self.parses(&format!("{given} {given}"))? {
            claims.push("may be repeated".into());
        }
        let alias = format!("--{}", flag[2..].replace('-', "_"));
        if alias != flag && self.parses(&given.replacen(flag, &alias, 1))? {
            claims.push(format!("has the alias {alias}"));
        }
        Ok(claims)
    }

    /// A claim for each thing that a call with only `given` lacks.
    fn missing(&self, given: &str) -> Result<BTreeSet<String>> {
        let complaint = self.complaint(given)?.filter(|it| it.contains("were not provided"));
        let (mut claims, mut arguments) = (BTreeSet::new(), 0);
        for line in complaint.unwrap_or_default().lines().skip(1) {
            match long_flag(line) {
                // One flag of a group will do, and the group may grow.
                Some(_) if line.contains('|') => {
                    let group = line.split(['|', '>']).filter_map(long_flag);
                    claims.extend(group.map(|flag| format!("may go with {flag}")));
                    claims.insert(format!("{NEEDS}another flag"))
                }
                Some(flag) => claims.insert(format!("{NEEDS}{flag}")),
                None => {
                    arguments += 1;
                    claims.insert(format!("{NEEDS}argument {arguments}"))
                }
            };
        }
        Ok(claims)
    }

    /// Gives all flags at once. clap names one flag and all that it conflicts with, so that one is
    /// taken out for the next try.
    fn add_conflicts(&self, mut given: Vec<String>, all: &mut Interface) -> Result<()> {
        while let Some(complaint) = self.complaint(&given.join(" "))?
            && let Some((first, others)) = complaint.split_once("cannot be used with")
        {
            let (first, count) = (long_flag(first).unwrap_or_default(), given.len());
            for other in others.lines().filter_map(long_flag) {
                all.add(self.call, first.min(other), format!("{EXCLUDES}{}", first.max(other)));
            }
            given.retain(|it| long_flag(it) != Some(first));
            ensure!(given.len() < count, "{}: this names no flag: {complaint}", self.call);
        }
        Ok(())
    }
}
