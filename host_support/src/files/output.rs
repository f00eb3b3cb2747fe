//! Writing a file whole or not at all.

use std::env;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::interrupt::{self, Cleanup};

pub const EXISTS: &str = "it exists already, and what a secret depends on is never overwritten";

/// Who may read a file, and whether it may replace another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    Secret,
    /// A secret that could not be made again, so no older one gives way to it.
    NewSecret,
}

pub fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    let fill = |mut file: &File| file.write_all(bytes).with_context(|| cannot_write(path));
    write_with(path, access, fill)
}

/// The file gets its name only once `fill` has succeeded.
pub fn write_with<T>(
    path: &Path,
    access: Access,
    fill: impl FnOnce(&File) -> Result<T>,
) -> Result<T> {
    let context = || cannot_write(path);
    // Such as /dev/stdout, which cannot be replaced and has nothing to lose.
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        return fill(&File::options().write(true).open(path).with_context(context)?);
    }
    // Replace what a link points at, and keep the link.
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path));
    let target = target.with_context(context)?;
    let folder = target.parent().filter(|folder| folder.is_dir());
    let folder = folder.context("its folder does not exist").with_context(context)?;
    let mode = Permissions::from_mode(if access == Access::Public { 0o666 } else { 0o600 });
    let file = tempfile::Builder::new().permissions(mode).tempfile_in(folder);
    let file = file.with_context(context)?;
    let unfinished = file.path().to_owned();
    let _cleanup = Cleanup::new(|| drop(fs::remove_file(unfinished)));

    let result = fill(file.as_file())?;
    file.as_file().sync_all().with_context(context)?;
    let is_new = access == Access::NewSecret;
    match if is_new { file.persist_noclobber(&target) } else { file.persist(&target) } {
        Ok(_) => Ok(result),
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => {
            bail!("{}: {EXISTS}", context())
        }
        Err(failure) => Err(failure.error).with_context(context),
    }
}

/// Replaces all of a large file from `offset` on with what `fill` writes, and copies none of the
/// rest. The file changes only once `fill` has succeeded, and never before `offset`.
pub fn replace_tail<T>(
    path: &Path,
    offset: u64,
    fill: impl FnOnce(&File) -> Result<T>,
) -> Result<T> {
    let open = || {
        let target = fs::canonicalize(path)?;
        let tail = tempfile::tempfile_in(target.parent().unwrap_or(&target))?;
        io::Result::Ok((File::options().write(true).open(target)?, tail))
    };
    let (mut file, mut tail) = open().with_context(|| cannot_write(path))?;
    let result = fill(&tail)?;

    let (before, after) = (file.metadata()?.len(), offset + tail.metadata()?.len());
    let mut copy = || {
        file.set_len(after)?;
        file.seek(SeekFrom::Start(offset))?;
        io::copy(&mut tail, &mut file).and_then(|_| file.sync_all())
    };
    let copied = interrupt::hold_off(&mut copy);
    copied.inspect_err(|_| drop(file.set_len(before))).with_context(|| cannot_write(path))?;
    Ok(result)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Whether both are one regular file.
pub fn is_same(first: &Path, second: &Path) -> bool {
    let identity = |path: &Path| {
        fs::metadata(path).ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()))
    };
    identity(first).is_some_and(|it| Some(it) == identity(second))
}

/// Refuses an output that would replace an input of another kind.
pub fn keep<'a>(inputs: impl IntoIterator<Item = &'a Path>, output: &Path) -> Result<()> {
    match inputs.into_iter().find(|input| is_same(input, output)) {
        Some(input) => bail!("the output would replace {}, which is an input", input.display()),
        None => Ok(()),
    }
}

/// Refuses two outputs of one name.
pub fn keep_apart(first: Option<&Path>, second: Option<&Path>) -> Result<()> {
    let resolve = |path: &Path| {
        let whole = std::path::absolute(path).ok()?;
        let in_folder = || Some(fs::canonicalize(whole.parent()?).ok()?.join(whole.file_name()?));
        fs::canonicalize(path).ok().or_else(in_folder).filter(|it| it.is_file() || !it.exists())
    };
    match first.and_then(resolve).zip(second.and_then(resolve)) {
        Some((first, second)) if first == second => bail!("both outputs are {}", first.display()),
        _ => Ok(()),
    }
}

/// A private folder that goes when this does, or when a signal ends the tool.
pub struct Scratch {
    pub path: PathBuf,
    _cleanup: Cleanup,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        // A socket's path has about 100 bytes at most, so a long TMPDIR does not serve.
        let parent = Some(env::temp_dir())
            .filter(|parent| parent.is_absolute() && parent.as_os_str().len() < 80);
        let folder = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent.unwrap_or("/tmp".into()))
            .context("cannot make a temporary folder")?;
        Ok(Self { path: folder.path().into(), _cleanup: Cleanup::new(|| drop(folder)) })
    }
}

/// Makes a folder that gets its name only once `fill` has succeeded. It replaces none but an empty one.
pub fn write_folder<T>(path: &Path, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let context = || cannot_write(path);
    let is_free = fs::read_dir(path).map_or(!path.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{}: it exists already, and is not an empty folder", context());
    let target =
        fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(context)?;
    let parent = target.parent().filter(|folder| folder.is_dir());
    let parent = parent.context("its folder does not exist").with_context(context)?;
    let folder = tempfile::tempdir_in(parent).with_context(context)?;
    let unfinished = folder.path().to_owned();
    let _cleanup = Cleanup::new(|| drop(folder));
    let result = fill(&unfinished)?;
    fs::rename(&unfinished, target).with_context(context).map(|()| result)
}
