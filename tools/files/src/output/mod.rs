//! Writes a command's outputs so that a failure or a signal loses nothing.
//!
//! There are three steps. [`Output::open`] refuses what it can before any work is done. The output
//! then gets its content and becomes [`Ready`], and still nothing has changed. At last [`commit`]
//! puts all of a command's outputs in their places.

mod direct;
mod folder;
mod permissions;
mod replacement;
mod tail;
mod turn;

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

pub use self::direct::{Deferred, Direct};
pub use self::folder::{Scratch, write_folder};
pub use self::replacement::Replacement;
pub use self::tail::Tail;
pub use self::turn::Turn;
use crate::link;
use processes::interrupt;

const EXISTS: &str = "it exists already, and what a secret depends on is never overwritten";

/// Who may read a file, and whether it may replace another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    Secret,
    /// A secret that cannot be made again, such as a new key. It never replaces an existing file.
    NewSecret,
    /// A secret that a device has derived from its fuses. It replaces an earlier one of that device.
    FromFuses,
    /// A new state of the file that is there. It keeps that file's owner, mode and ACL.
    Edited,
}

impl Access {
    fn is_secret(self) -> bool {
        matches!(self, Self::Secret | Self::NewSecret | Self::FromFuses)
    }
}

/// A place that can take an output.
pub enum Output {
    /// A regular file, which is written under another name first.
    File(Replacement),
    /// A device, a pipe or a descriptor, which has no name that we could replace.
    Direct(Direct),
}

/// An output that waits only for [`commit`].
pub enum Ready<'a> {
    File(Replacement),
    Direct(Deferred<'a>),
    Tail(Tail),
}

pub fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    write_together([(path, bytes, access)]).map(drop)
}

/// Writes several outputs in one [`commit`], and returns the names of the old files that were kept.
pub fn write_together<'a>(
    outputs: impl IntoIterator<Item = (&'a Path, &'a [u8], Access)>,
) -> Result<Vec<PathBuf>> {
    let prepare = |(path, bytes, access)| Output::open(path, access)?.with_bytes(bytes);
    commit(outputs.into_iter().map(prepare).collect::<Result<_>>()?)
}

/// Writes one output through `fill`. A file gets its name only once `fill` has succeeded.
pub fn write_with<T>(
    path: &Path,
    access: Access,
    fill: impl FnOnce(&File) -> Result<T>,
) -> Result<T> {
    let mut result = None;
    let fill = |file: &File| fill(file).map(|value| result = Some(value));
    let ready = match Output::open(path, access)? {
        Output::File(file) => fill(file.draft()).map(|()| Ready::File(file))?,
        Output::Direct(place) => place.defer(0, &[], fill)?,
    };
    commit(vec![ready])?;
    result.with_context(|| cannot_write(path))
}

impl Output {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let open = || {
            let old = match fs::metadata(path) {
                Ok(old) if old.is_dir() => bail!("it is a folder; give the name of a file"),
                Ok(old) => Some(old),
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                Err(error) => return Err(error.into()),
            };
            let target = link::follow(path)?;
            match old {
                None if link::is_descriptor(&target) => bail!("that descriptor is not open"),
                Some(old) if link::is_descriptor(&target) || !old.is_file() => {
                    Direct::open(path, target, &old, access).map(Self::Direct)
                }
                _ => Replacement::new(path, target, old, access).map(Self::File),
            }
        };
        open().with_context(|| cannot_write(path))
    }

    pub fn with_bytes(self, bytes: &[u8]) -> Result<Ready<'_>> {
        let path = match &self {
            Self::File(file) => file.path.clone(),
            Self::Direct(place) => place.path.clone(),
        };
        let fill =
            move |mut file: &File| file.write_all(bytes).with_context(|| cannot_write(&path));
        match self {
            Self::File(file) => fill(file.draft()).map(|()| Ready::File(file)),
            Self::Direct(place) => place.defer(bytes.len() as u64, bytes, fill),
        }
    }
}

/// Puts the outputs in their places. If one fails, the files before it are put back as they were;
/// what has gone to a device or a stream cannot be taken back. A signal waits until all are done,
/// and would survive a power cut.
///
/// A file in the way that no command can make again is kept under another name, with a warning. The
/// result has those names.
pub fn commit(outputs: Vec<Ready<'_>>) -> Result<Vec<PathBuf>> {
    let (mut direct, mut tails, mut files) = (Vec::new(), Vec::new(), Vec::new());
    for output in outputs {
        match output {
            Ready::Direct(output) => direct.push(output),
            Ready::Tail(tail) => tails.push(tail),
            Ready::File(file) => files.push(file),
        }
    }
    files.iter().try_for_each(Replacement::finish)?;
    tails.iter().try_for_each(Tail::check_unchanged)?;
    // A pipe's reader can keep us waiting for ever, so a signal must still end this part.
    direct.extract_if(.., |it| it.may_block()).try_for_each(Deferred::write)?;

    let turn = Turn::take(files.iter().map(Replacement::folder));
    let turn = turn.context("cannot lock the folder of an output")?;
    interrupt::yield_to_signal();
    // The files stay outside of the closure, since dropping one takes the lock that `hold_off`
    // holds.
    interrupt::hold_off(|| {
        let count = files.len();
        let place = || {
            tails.iter_mut().try_for_each(Tail::apply)?;
            direct.into_iter().try_for_each(Deferred::write)?;
            files.iter_mut().zip(1..).try_for_each(|(file, number)| file.apply(number < count))
        };
        if let Err(error) = place() {
            files.iter_mut().for_each(Replacement::undo);
            tails.iter_mut().for_each(Tail::undo);
            return Err(error);
        }
        let kept = files.iter_mut().filter_map(Replacement::settle).collect();
        turn.flush().context("the outputs are in place, but their folder cannot be flushed")?;
        Ok(kept)
    })
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// A temporary file without a name. It lies beside `neighbour` if it can, where there is likely to
/// be room.
fn spool_near(neighbour: &Path) -> Result<File> {
    let file = fs::canonicalize(neighbour).ok().filter(|it| it.is_file());
    let near = file.and_then(|file| tempfile::tempfile_in(file.parent()?).ok());
    near.map_or_else(tempfile::tempfile, Ok).context("cannot make a temporary file")
}
