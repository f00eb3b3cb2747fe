//! Whether an initramfs of ours fits the kernel and the root that it is to boot.

use file_formats::{initramfs, modules};
use terminal::{Code, Concerns, text};

use super::linux::Linux;
use super::{INITRD_HEAD, contains};

/// The file that has the release of the kernel that the initramfs was made for. In an initramfs
/// without it, the modules tell.
pub const RELEASE_FILE: &str = "release";
/// Part of a message that every version of our init holds, by which it is recognised.
const OUR_INIT: &[u8] = b"; sign with --rootfs";
/// The most that is read of an initramfs of ours.
const LIMIT: usize = 256 << 20;

/// The file systems that a root disk is recognised as. Each has its name, which is its module's
/// too, its option, and the name of its cache of inodes, which a kernel holds if it is built in.
const FILE_SYSTEMS: [(&str, &str, &str); 5] = [
    ("ext4", "EXT4_FS", "ext4_inode_cache"),
    ("erofs", "EROFS_FS", "erofs_inode"),
    ("squashfs", "SQUASHFS", "squashfs_inode_cache"),
    ("xfs", "XFS_FS", "xfs_inode"),
    ("btrfs", "BTRFS_FS", "btrfs_inode"),
];

/// What is known of the file system on a guest's root.
pub struct RootType<'a> {
    /// What the disk holds.
    pub found: Option<&'a str>,
    /// The value of `rootfstype=`.
    pub stated: Option<&'a str>,
}

pub fn head(initrd: &[u8]) -> &[u8] {
    &initrd[..initrd.len().min(INITRD_HEAD)]
}

pub fn is_ours(initrd: &[u8]) -> bool {
    contains(head(initrd), OUR_INIT)
}

/// How many bytes the checks need of an initrd that starts like this.
pub fn bytes_needed(start: &[u8]) -> usize {
    if is_ours(start) { LIMIT } else { INITRD_HEAD }
}

/// Adds as much of an initrd's next piece to `kept` as the checks need.
pub fn keep(kept: &mut Vec<u8>, piece: &[u8]) {
    let (first, rest) = piece.split_at(piece.len().min(INITRD_HEAD.saturating_sub(kept.len())));
    kept.extend(first);
    let room = bytes_needed(kept) - kept.len();
    kept.extend(&rest[..rest.len().min(room)]);
}

/// `name` is what the messages call the initrd. One that is not ours is not looked into.
pub fn check(
    name: &str,
    initrd: &[u8],
    linux: &Linux<'_>,
    root: &RootType<'_>,
    found: &mut Concerns,
) {
    let mut misfit = |message: String| found.danger(Code::InitramfsMisfit, message);
    if !is_ours(initrd) {
        return;
    }
    let Some(files) = initramfs::files(initrd) else {
        return misfit(format!(
            "cannot tell whether the {name} fits this kernel: it is damaged, cut short or larger \
             than {} MiB; make it again with `initramfs`",
            LIMIT >> 20
        ));
    };
    let mut modules = files.iter().filter(|(name, _)| name.ends_with(".ko")).peekable();
    let risk = match modules.peek() {
        Some(_) => "may refuse its modules",
        None => "may need modules that it lacks",
    };
    let stated = files.get(RELEASE_FILE).map(|bytes| text(bytes));
    let made_for = stated.or_else(|| modules.find_map(|(_, bytes)| modules::release_of(bytes)));
    if let Some((made_for, release)) = made_for.zip(linux.release())
        && made_for != release
    {
        misfit(format!(
            "the {name} was made for Linux {made_for}, and this kernel is {release}, which \
             {risk}; make it again with `initramfs` and this kernel's --modules"
        ));
    }
    check_root(name, linux, root, |module| files.contains_key(&format!("{module}.ko")), misfit);
}

fn check_root(
    name: &str,
    linux: &Linux<'_>,
    root: &RootType<'_>,
    has_module: impl Fn(&str) -> bool,
    mut misfit: impl FnMut(String),
) {
    // The driver of ext4 also mounts its two forerunners.
    let driver = |kind| if matches!(kind, "ext2" | "ext3") { "ext4" } else { kind };
    if let Some((found, stated)) = root.found.zip(root.stated)
        && found != driver(stated)
    {
        misfit(format!(
            "the root disk holds {found}, and with rootfstype={stated} the {name} does not mount \
             that; leave the argument out"
        ));
    }
    let kind = root.found.or(root.stated.map(driver));
    let Some(&(kind, option, cache)) = FILE_SYSTEMS.iter().find(|it| Some(it.0) == kind) else {
        return;
    };
    if !has_module(kind) && !linux.option(option).unwrap_or_else(|| linux.has_string(cache)) {
        misfit(format!(
            "the root cannot be mounted: {kind} is neither in the {name} nor built into the \
             kernel; give `initramfs` --module {kind}, or build the kernel with CONFIG_{option}=y"
        ));
    }
}
