//! An output that has to be written where it is: a block device, a stream or an open descriptor.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Access, Ready, cannot_write, spool_near};
use crate::in_use::{self, Purpose};
use crate::{disk, irreplaceable, link};

pub struct Direct {
    /// The path as the user gave it.
    pub(super) path: PathBuf,
    /// The same path, with its links followed.
    target: PathBuf,
    access: Access,
    kind: Kind,
}

enum Kind {
    /// A block device, which is overwritten from its start.
    Device,
    /// A regular file behind a descriptor, such as a log. The output is added at its end.
    OpenFile,
    /// A pipe, a socket or a character device.
    Stream,
}

/// A direct output, and the function that is going to write it.
pub struct Deferred<'a> {
    place: Direct,
    /// A block device, which stays open and locked from its checks until it is written.
    device: Option<File>,
    fill: Fill<'a>,
}

type Fill<'a> = Box<dyn FnOnce(&File) -> Result<()> + 'a>;

impl Direct {
    pub(super) fn open(
        path: &Path,
        target: PathBuf,
        found: &Metadata,
        access: Access,
    ) -> Result<Self> {
        // The mode of a descriptor's link says how the descriptor was opened.
        let is_writable = || fs::symlink_metadata(&target).is_ok_and(|it| it.mode() & 0o200 != 0);
        ensure!(
            !link::is_descriptor(&target) || is_writable(),
            "that descriptor is not open for writing"
        );
        let kind = match found.file_type() {
            kind if kind.is_block_device() => Kind::Device,
            kind if kind.is_file() => Kind::OpenFile,
            _ => Kind::Stream,
        };
        Ok(Self { path: path.into(), target, access, kind })
    }

    /// Checks that the place can take `size` bytes that begin with `start`, and leaves the writing
    /// to the commit. A caller that does not know its content yet gives 0 and no bytes.
    pub fn defer<'a>(
        self,
        size: u64,
        start: &[u8],
        fill: impl FnOnce(&File) -> Result<()> + 'a,
    ) -> Result<Ready<'a>> {
        let device = matches!(self.kind, Kind::Device).then(|| self.claim_device(size, start));
        let device = device.transpose().with_context(|| cannot_write(&self.path))?;
        Ok(Ready::Direct(Deferred { place: self, device, fill: Box::new(fill) }))
    }

    fn claim_device(&self, size: u64, start: &[u8]) -> Result<File> {
        let loss = irreplaceable::loss(&self.target, start);
        let mut device = in_use::claim(&self.target, Purpose::Write)?;
        const WIPE: &str = "if you do not need what is on it, fill it with zeroes first";
        if let Some(what) = loss {
            bail!("the device holds {what}, which is never overwritten; {WIPE}");
        }
        if self.access == Access::NewSecret {
            let is_blank = irreplaceable::head(&device)?.iter().all(|&byte| byte == 0);
            ensure!(is_blank, "the device is not blank, and so is never overwritten; {WIPE}");
        }
        check_room(&device, size)?;
        device.rewind()?;
        Ok(device)
    }

    /// Opens the output at its end. For a file on our own standard output or error this copies the
    /// descriptor, so that its next writer continues behind our bytes. It does the same for a
    /// socket, which cannot be opened. A pipe is opened again, since its owner may have made it
    /// non-blocking.
    fn open_for_appending(&self) -> io::Result<File> {
        let kind = fs::metadata(&self.target)?.file_type();
        let is_shared = |descriptor| {
            (kind.is_file() || kind.is_socket())
                && link::follow(Path::new(descriptor)).is_ok_and(|it| it == self.target)
        };
        if is_shared("/proc/self/fd/1") {
            Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
        } else if is_shared("/proc/self/fd/2") {
            Ok(io::stderr().as_fd().try_clone_to_owned()?.into())
        } else {
            File::options().write(true).append(kind.is_file()).open(&self.target)
        }
    }

    fn append(&self, mut content: File) -> Result<()> {
        let mut file = self.open_for_appending()?;
        let mode = file.metadata()?.mode();
        if self.access.is_secret() && mode & 0o077 != 0 {
            file.set_permissions(Permissions::from_mode(mode & 0o700))
                .context("others can read it, and the output is a secret")?;
        }
        content.rewind()?;
        file.seek(SeekFrom::End(0))?;
        io::copy(&mut content, &mut file)?;
        Ok(file.sync_all()?)
    }
}

/// Refuses a block device that is too small, before any of it is overwritten.
pub(super) fn check_room(device: &File, size: u64) -> Result<()> {
    let room = disk::size(device)?;
    ensure!(
        size <= room,
        "the output has {size} bytes, and the device only {room}; use a file or a larger device"
    );
    Ok(())
}

impl Deferred<'_> {
    pub(super) fn may_block(&self) -> bool {
        matches!(self.place.kind, Kind::Stream)
    }

    pub(super) fn write(self) -> Result<()> {
        let Self { place, device, fill } = self;
        let context = || cannot_write(&place.path);
        match (device, &place.kind) {
            (Some(device), _) => {
                fill(&device)?;
                device.sync_all().with_context(context)
            }
            // `fill` may write at any offset, so it gets an empty file of its own.
            (None, Kind::OpenFile) => {
                let content = spool_near(&place.target).with_context(context)?;
                fill(&content)?;
                place.append(content).with_context(context)
            }
            (None, _) => fill(&place.open_for_appending().with_context(context)?),
        }
    }
}
