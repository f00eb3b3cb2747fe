//! Who may use a file that takes another's place.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, getxattr};
use rustix::io::Errno;

use super::Access;

const ACL: &str = "system.posix_acl_access";
/// The most that Linux stores in one attribute.
const MAX_ACL_SIZE: usize = 64 << 10;

/// Gives `draft` what it inherits from the `old` file at `path`.
pub(super) fn inherit(draft: &File, path: &Path, old: &Metadata, access: Access) -> Result<()> {
    if access == Access::Edited {
        return keep_all(draft, path, old);
    }
    // Whoever wrote the draft may have made it a program. Its readers may then run it too.
    let allowed = old.mode() | (old.mode() & 0o444) >> 2;
    let mode = draft.metadata()?.mode() & 0o777;
    // Under a strict mode, the old owner and group would lose the file unless it stays theirs.
    // Only root may give a file away, and a secret is never given away.
    if access == Access::Public && old.mode() & 0o004 == 0 {
        let _ = fchown(draft, None, Some(old.gid()));
        let _ = fchown(draft, Some(old.uid()), None);
        // With an ACL, the group's bits are only a limit. Without it they would let the group in.
        copy_acl(draft, path)?;
    }
    if draft.metadata()?.mode() & 0o777 != mode & allowed {
        draft.set_permissions(Permissions::from_mode(mode & allowed))?;
    }
    Ok(())
}

fn keep_all(draft: &File, path: &Path, old: &Metadata) -> Result<()> {
    let new = draft.metadata()?;
    let group = (new.gid() != old.gid()).then(|| fchown(draft, None, Some(old.gid())));
    let owner = (new.uid() != old.uid()).then(|| fchown(draft, Some(old.uid()), None));
    if let Some(Err(error)) = [group, owner].into_iter().flatten().find(Result::is_err) {
        refuse!(
            OwnerChanges,
            "it belongs to user {} and group {}, and you cannot give it back to them ({error}), so \
             they may lose access; edit it as its owner or as root",
            old.uid(),
            old.gid()
        )?;
    }
    copy_acl(draft, path).context("cannot keep its ACL")?;
    Ok(draft.set_permissions(Permissions::from_mode(old.mode() & 0o7777))?)
}

/// Gives `draft` the ACL of the file at `path`. If that has none, `draft` loses any that its folder
/// gave it.
fn copy_acl(draft: &File, path: &Path) -> io::Result<()> {
    let mut acl = vec![0; MAX_ACL_SIZE];
    let result = match getxattr(path, ACL, &mut acl[..]) {
        Ok(size) => return Ok(fsetxattr(draft, ACL, &acl[..size], XattrFlags::empty())?),
        Err(Errno::NODATA) => fremovexattr(draft, ACL),
        // Another command is replacing the file.
        Err(Errno::NOENT) => Ok(()),
        Err(error) => Err(error),
    };
    match result {
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
        other => Ok(other?),
    }
}
