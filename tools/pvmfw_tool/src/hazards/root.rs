//! Whether a verified root fails closed: whether a block that is changed, or cannot be read, ends
//! the VM. That is the initrd's work, as is hiding a reader's buffer from the host, so this looks at
//! which initrd it is.

use file_formats::linux::{Banner, series};
use terminal::{Code, Concerns};

use super::{SignedFacts, contains};

/// The content of `/fail-closed` in an initramfs that has only dm-verity's own options.
pub const BY_OPTIONS: &[u8] = b"pvmfw 2 fails closed by options";
/// The content of `/fail-closed` in an initramfs that can also put the root in a RAID 1 mirror with
/// a device of zeroes, for a kernel older than 6.12.
pub const BY_MIRROR: &[u8] = b"pvmfw 2 fails closed by a mirror";

pub const FAILS_OPEN: &str = "the verified root does not fail closed. A changed block ends the \
    VM, but the host can make a read fail, and so choose which files exist; use Linux 6.12 or \
    later";

/// Whether dm-verity can panic on a failed read in this release of Linux. `None` if `release` does
/// not start with a version.
pub fn has_panic_on_error(release: &str) -> Option<bool> {
    Some(series(release)? >= (6, 12))
}

pub fn check(guest: &SignedFacts<'_>, initrd: &[u8], found: &mut Concerns) {
    if !guest.has_argument("roothash=") || contains(initrd, BY_MIRROR) {
        return;
    }
    if !contains(initrd, BY_OPTIONS) {
        found.danger_if(
            guest.is_linux,
            Code::RootFailsOpen,
            "the initrd is not as today's `initramfs` writes it, so the host may be able to choose \
             which files of the verified root exist, and to see the buffers that they are read \
             into; make it with `initramfs`",
        );
    } else if Banner::find(guest.kernel).and_then(|it| has_panic_on_error(it.release()))
        == Some(false)
    {
        found.danger(
            Code::RootFailsOpen,
            format!("this kernel is older than 6.12, and the initramfs has no raid1: {FAILS_OPEN}"),
        );
    }
}
