//! The three programs of one version, and a scratch folder to run them in.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Output;

use anyhow::{Context, Result};
use test_support::Folder;

pub const TOOL: &str = "pvmfw-tool";
pub const DEVICE: &str = "pvmfw-device";
pub const GUEST: &str = "pvmfw-guest";
const NAMES: [&str; 3] = [TOOL, DEVICE, GUEST];

/// The exit status of a wrong call, in all three programs.
pub const WRONG_CALL: Option<i32> = Some(2);

/// Which version is surveyed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Age {
    /// An earlier one. A call in `calls.txt` that it does not support yet is left out.
    Released,
    /// Today's, which must end each call in `calls.txt` with the status that is written there.
    Today,
}

/// The programs to survey.
#[derive(Debug)]
pub struct Programs {
    /// The absolute paths of `pvmfw-tool`, `pvmfw-device` and `pvmfw-guest`, built for the host.
    pub paths: [PathBuf; 3],
    /// Which version they are.
    pub age: Age,
}

impl Programs {
    /// The programs in a folder such as `target/debug`.
    pub fn in_folder(folder: &Path, age: Age) -> Result<Self> {
        let [tool, device, guest] = NAMES.map(|name| {
            let path = folder.join(name);
            path.canonicalize().with_context(|| path.display().to_string())
        });
        Ok(Self { paths: [tool?, device?, guest?], age })
    }

    /// A scratch folder with a link to each program under its usual name, and with `pvmfw-device`
    /// as the program that a [`test_support::Server`] starts.
    pub(crate) fn folder(&self) -> Result<Folder> {
        let folder = Folder::plain("./pvmfw-device");
        for (path, name) in self.paths.iter().zip(NAMES) {
            symlink(path, folder.0.path().join(name))?;
        }
        Ok(folder)
    }
}

/// Makes a call only to see how it is parsed. Only the scratch folder is on the `PATH`, so a call
/// that is accepted cannot start a VM.
pub fn probe(folder: &Folder, call: &str) -> Result<Output> {
    let mut words = call.split_whitespace();
    let mut command = folder.command(words.next().context("the call is empty")?);
    command.args(words).env("PATH", folder.0.path()).output().with_context(|| call.to_owned())
}
