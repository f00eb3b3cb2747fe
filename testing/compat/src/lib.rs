//! Holds the three commands' interface against that of the last release.
//!
//! A survey runs the programs and notes what a script could rely on: subcommands, flags, exit
//! statuses and JSON fields. It needs no source, so it treats an old release and today's build
//! alike. `record/release.txt` is the survey of the last release, and `record/additions.txt` has
//! what was added since. `record/breaks.txt` has the facts that are gone or newly demanded on
//! purpose. It is edited by hand, and emptied at a release.

mod clap_flags;
mod guest_flags;
mod help;
mod interface;
mod json;
mod programs;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use interface::Interface;
pub use programs::{Age, Programs};

/// Runs the programs, and returns their interface.
pub fn survey(programs: &Programs) -> Result<Interface> {
    std::thread::scope(|scope| {
        let fields = scope.spawn(|| json::survey(programs));
        let (mut all, folder) = (Interface::default(), programs.folder()?);
        clap_flags::survey(&folder, programs::TOOL, &mut all)?;
        clap_flags::survey(&folder, programs::DEVICE, &mut all)?;
        guest_flags::survey(&folder, &mut all)?;
        Ok(all.with(&fields.join().ok().context("the survey of the JSON fields panicked")??))
    })
}

/// Fails if `today` breaks `old` in a way that is not listed as deliberate.
pub fn keeps(today: &Interface, old: &Interface) -> Result<()> {
    let breaks = read(BREAKS)?;
    today.without(&breaks).keeps(&old.without(&breaks))
}

/// Fails if `today` breaks anything that is recorded, or has anything that is not.
pub fn check(today: &Interface) -> Result<()> {
    let recorded = read(RELEASE)?.with(&read(ADDITIONS)?);
    keeps(today, &recorded)?;
    let new = today.without(&recorded);
    ensure!(new.is_empty(), "this is new; record it with `./x compat --record`:\n{new}");
    Ok(())
}

/// Records what `today` has added since the release. It refuses a break that is not listed.
pub fn record_additions(today: &Interface) -> Result<()> {
    let release = read(RELEASE)?;
    keeps(today, &release.with(&read(ADDITIONS)?))?;
    Ok(fs::write(path(ADDITIONS), today.without(&release).to_string())?)
}

const RELEASE: &str = "release.txt";
const ADDITIONS: &str = "additions.txt";
const BREAKS: &str = "breaks.txt";

fn path(name: &str) -> PathBuf {
    test_support::repository("testing/compat/record").join(name)
}

fn read(name: &str) -> Result<Interface> {
    let read = || fs::read_to_string(path(name))?.parse();
    read().with_context(|| path(name).display().to_string())
}
