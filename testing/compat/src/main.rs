//! The steps of `scripts/compat` that survey programs.

use std::path::Path;

use anyhow::{Result, bail};
use compat::{Age, Programs};

const USAGE: &str = "\
usage: compat survey OLD          print the interface of the released programs in the folder OLD
       compat compare FILE TODAY  fail if the programs in TODAY break the interface in FILE
       compat record TODAY        record what the programs in TODAY add to the last release";

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let survey = |folder, age| compat::survey(&Programs::in_folder(Path::new(folder), age)?);
    match &arguments[..] {
        [step, old] if step == "survey" => print!("{}", survey(old, Age::Released)?),
        [step, file, today] if step == "compare" => {
            let old = std::fs::read_to_string(file)?.parse()?;
            compat::keeps(&survey(today, Age::Today)?, &old)?;
        }
        [step, today] if step == "record" => compat::record_additions(&survey(today, Age::Today)?)?,
        _ => bail!(USAGE),
    }
    Ok(())
}
