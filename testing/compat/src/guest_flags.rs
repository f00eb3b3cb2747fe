//! Surveys the command line of `pvmfw-guest`, which has a parser of its own.
//!
//! Its help does not say which flag goes with which subcommand, so each pair is tried. Every fact
//! is a call that is accepted, and so a flag that becomes required shows as facts that are gone.

use anyhow::{Context, Result};
use test_support::Folder;

use crate::help;
use crate::interface::Interface;
use crate::programs::{GUEST, WRONG_CALL, probe};

/// It is a size, an index, a label, a file's name and a key's ID.
const SAMPLE: &str = "0000000000000032";

pub fn survey(folder: &Folder, all: &mut Interface) -> Result<()> {
    // Under this root there is no handover, so a call that is accepted reads and wipes nothing.
    let accepts = |words: &str| {
        let output = probe(folder, &format!("{GUEST} --sysroot nowhere {words}"))?;
        anyhow::Ok(output.status.code() != WRONG_CALL)
    };
    for flag in ["-h", "--help", "-V", "--version"] {
        if accepts(flag)? {
            all.add(GUEST, flag, "takes no value");
        }
    }

    let help = String::from_utf8(probe(folder, &format!("{GUEST} --help"))?.stdout)?;
    for usage in help::entries(&help, "Usage:") {
        let words: Vec<_> = usage.name.split(' ').skip(1).collect();
        let is_argument = |word: &&str| word.starts_with(char::is_uppercase);
        let names: Vec<_> = words.iter().copied().take_while(|it| !is_argument(it)).collect();
        let arguments = words.into_iter().filter(is_argument).count();
        let call = format!("{GUEST} {}", names.join(" "));
        let plain = format!("{} {}", names.join(" "), vec![SAMPLE; arguments].join(" "));
        if accepts(&plain)? {
            all.add(
                &call,
                "the command",
                format!("works with no flag and {arguments} argument(s)"),
            );
        }

        for option in help::entries(&help, "Options:") {
            let flag = option.name.split(' ').find(|word| word.starts_with("--"));
            let flag = flag.context("an option has no long name")?;
            let value = if flag == "--allow" { "fleeting-secret" } else { SAMPLE };
            let forms =
                [(flag.into(), "takes no value"), (format!("{flag}={value}"), "takes a value")];
            for (given, claim) in forms {
                if accepts(&format!("{plain} {given}"))? {
                    all.add(&call, flag, claim);
                    option.claims().into_iter().for_each(|claim| all.add(&call, flag, claim));
                    if accepts(&format!("{plain} {given} {given}"))? {
                        all.add(&call, flag, "may be repeated");
                    }
                }
            }
        }
    }
    Ok(())
}
