//! Whether a verified root fails closed: whether a block that is changed, or cannot be read, ends
//! the VM. That is the initrd's work, so this looks at which initrd it is.

use file_formats::linux::{Banner, series};

use super::{SignedFacts, contains, initramfs};

/// The content of `/fail-closed` in an initramfs that has only dm-verity's own options.
pub const BY_OPTIONS: &[u8] = b"pvmfw fails closed by options";
/// The content of `/fail-closed` in an initramfs that can also put the root in a RAID 1 mirror with
/// a device of zeroes, for a kernel older than 6.12.
pub const BY_MIRROR: &[u8] = b"pvmfw fails closed by a mirror";

pub const FAILS_OPEN: &str = "the verified root does not fail closed. A changed block ends the \
    VM, but the host can make a read fail, and so choose which files exist; use Linux 6.12 or \
    later";

/// Whether dm-verity can panic on a failed read in this release of Linux. `None` if `release` does
/// not start with a version.
pub fn has_panic_on_error(release: &str) -> Option<bool> {
    Some(series(release)? >= (6, 12))
}

pub fn warn(guest: &SignedFacts<'_>, initrd: &[u8]) {
    if !guest.has_argument("roothash=") || contains(initrd, BY_MIRROR) {
        return;
    }
    if contains(initrd, BY_OPTIONS) {
        if Banner::find(guest.kernel).and_then(|it| has_panic_on_error(it.release())) == Some(false)
        {
            warning!(
                "this kernel is older than 6.12, and the initramfs has no raid1: {FAILS_OPEN}"
            );
        }
    } else if initramfs::is_ours(initrd) {
        warning!(
            "the initramfs is from an older pvmfw-tool, and its verified root does not fail \
             closed: the host can choose which files exist; make it again with `initramfs`"
        );
    } else {
        warning!(
            "the initrd is not as `initramfs` writes it. Unless it gives dm-verity \
             panic_on_corruption and panic_on_error, the verified root does not fail closed: the \
             host can choose which files exist. If systemd opens the root there, it must be \
             version 254 or later"
        );
    }
}
