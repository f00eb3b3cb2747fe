//! Reading within limits, and writing so that a failure loses nothing.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use avb::sign::SigningKey;
use dtbo_apply::Tree;
use zeroize::Zeroizing;

const MIB: u64 = 1 << 20;

/// What a file is to us, and the most MiB that it may have.
#[derive(Clone, Copy)]
pub struct Kind(&'static str, u64);

pub const KEY: Kind = Kind("key", 1);
pub const HANDOVER: Kind = Kind("handover", 2);
pub const IMAGE: Kind = Kind("firmware image", (linker::IMAGE.end - linker::IMAGE.start) / MIB);
pub const TREE: Kind = Kind("device tree", 16);
pub const FAILURE_REPORT: Kind = Kind("failure report", 1);
pub const RESERVED_BLOB: Kind = Kind("reserved blob", 1);
pub const KERNEL: Kind = Kind("kernel", 2048);
pub const INITRD: Kind = Kind("initrd", 2048);

impl Kind {
    pub fn read(self, path: &Path) -> Result<Vec<u8>> {
        let read = || {
            let file = File::open(path)?;
            let size = self.check_size(file.metadata()?.len())?;
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(usize::try_from(size)?)?;
            // A pipe or a device has no size to check beforehand.
            file.take(self.1 * MIB + 1).read_to_end(&mut bytes)?;
            self.check_size(bytes.len() as u64).map(|_| bytes)
        };
        read().with_context(|| self.describe(path))
    }

    pub fn read_secret(self, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
        self.read(path).map(Zeroizing::new)
    }

    /// The size of a file that another program is going to read.
    pub fn size(self, path: &Path) -> Result<u64> {
        let size = || {
            ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
            self.check_size(File::open(path)?.metadata()?.len())
        };
        size().with_context(|| self.describe(path))
    }

    pub fn describe(self, path: &Path) -> String {
        format!("{} {}", self.0, path.display())
    }

    fn check_size(self, size: u64) -> Result<u64> {
        ensure!(size <= self.1 * MIB, "it is larger than the limit of {} MiB", self.1);
        Ok(size)
    }
}

pub fn read_signing_key(path: &Path) -> Result<SigningKey> {
    SigningKey::parse(&KEY.read_secret(path)?).with_context(|| KEY.describe(path))
}

/// Reads a tree or an overlay, and returns its bytes too.
pub fn read_tree(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let bytes = TREE.read(path)?;
    match Tree::parse(&bytes) {
        Ok(tree) => Ok((tree, bytes)),
        Err(_) if bytes.windows(8).any(|word| word == b"/dts-v1/") => {
            bail!("{}: this is source; compile it with `dtc -@ -O dtb`", TREE.describe(path))
        }
        Err(error) => Err(error).context(TREE.describe(path)),
    }
}

/// Like [`read_tree`], with a warning for a file that would change nothing.
pub fn read_overlay(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let (overlay, bytes) = read_tree(path)?;
    if !overlay.root().children().any(|fragment| fragment.child("__overlay__").is_some()) {
        note!(
            "warning: {} has no fragments, so it changes nothing; does its source say /plugin/?",
            path.display()
        );
    }
    Ok((overlay, bytes))
}

/// Who may read a file, and whether it may replace another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    Secret,
    /// A secret that could not be made again, so no older one gives way to it.
    NewSecret,
}

/// Writes a file whole or not at all.
pub fn write(path: &Path, bytes: &[u8], access: Access) -> Result<()> {
    let write = || {
        // Such as /dev/stdout, which cannot be replaced and has nothing to lose.
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return Ok(File::options().write(true).open(path)?.write_all(bytes)?);
        }
        // Replace what a link points at, and keep the link.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder =
            path.parent().filter(|folder| folder.is_dir()).context("its folder does not exist")?;
        let mode = Permissions::from_mode(if access == Access::Public { 0o666 } else { 0o600 });
        let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        match if access == Access::NewSecret {
            file.persist_noclobber(&path)
        } else {
            file.persist(&path)
        } {
            Ok(_) => Ok(()),
            Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => bail!(EXISTS),
            Err(failure) => Err(failure.error.into()),
        }
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub const EXISTS: &str = "it exists already, and what a secret depends on is never overwritten";

/// Refuses an output that would replace an input of another kind.
pub fn keep<'a>(inputs: impl IntoIterator<Item = &'a Path>, output: &Path) -> Result<()> {
    let identity = |path: &Path| {
        fs::metadata(path).ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()))
    };
    match inputs
        .into_iter()
        .find(|input| identity(input).is_some_and(|it| Some(it) == identity(output)))
    {
        Some(input) => bail!("the output would replace {}, which is an input", input.display()),
        None => Ok(()),
    }
}
