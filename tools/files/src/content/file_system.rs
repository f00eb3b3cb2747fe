//! Recognises file systems and partition tables, and reads what a superblock says about its own size
//! and state.
//!
//! Each offset is that of the named field in the file system's on-disk format.

use anyhow::{Result, ensure};

use super::{Content, Family};
use crate::has_at;

/// Every superblock that is known here lies within this many bytes of the start.
pub const HEAD: u64 = 68 << 10;

const EXT: usize = 1024;
const EROFS: usize = 1024;
const BTRFS: usize = 64 << 10;

const GPT: &str = "partition table";

type Size = fn(&[u8]) -> Option<u64>;

/// Each known kind: what messages call it, Linux's driver for it, and how to read its size. They
/// are in the order of their superblocks, since a new file system overwrites the start of a disk
/// and may leave an older one's superblock further on.
const KINDS: [(&str, Option<&str>, Size); 6] = [
    ("squashfs", Some("squashfs"), squashfs),
    ("XFS file system", Some("xfs"), xfs),
    (GPT, None, gpt),
    ("EROFS file system", Some("erofs"), erofs),
    ("ext2, ext3 or ext4 file system", Some("ext4"), ext),
    ("Btrfs file system", Some("btrfs"), btrfs),
];

/// Other contents of a raw disk, whose sizes are not read: each by its bytes at an offset.
const UNSIZED: [(usize, &[u8], &str); 7] = [
    (1024, b"\x10\x20\xf5\xf2", "F2FS file system"),
    (3, b"NTFS    ", "NTFS file system"),
    (3, b"EXFAT   ", "exFAT file system"),
    (54, b"FAT1", "FAT file system"),
    (82, b"FAT32   ", "FAT file system"),
    (0, b"LUKS\xba\xbe", "LUKS volume"),
    (0, b"\x45\x3d\xcd\x28", "cramfs file system"),
];

pub(super) fn recognise(head: &[u8]) -> Option<Content> {
    const SUPER_GEOMETRY: &[u8] = b"gDla";
    let partitioned = |name| Some(Content::new(Family::Partitioned, name));
    let other = UNSIZED.into_iter().find(|(offset, magic, _)| has_at(head, *offset, magic));
    match identify(head).map(|it| it.0).or(other.map(|it| it.2)) {
        Some(GPT) => partitioned("a disk with partitions"),
        Some(name) => Some(Content::new(Family::FileSystem, format!("a raw {name}"))),
        None if has_at(head, 4096, SUPER_GEOMETRY) => partitioned("Android's super partition"),
        None if has_mbr(head) => partitioned("a disk with partitions"),
        None => None,
    }
}

/// The mark of an MBR has only two bytes, so each of its four entries must be sound too.
fn has_mbr(head: &[u8]) -> bool {
    let Some((entries, b"\x55\xaa")) = head.get(446..512).map(|it| it.as_chunks::<16>()) else {
        return false;
    };
    // An entry's first byte says whether it is active, and its fifth is its type.
    entries.iter().all(|it| it[0] & 0x7f == 0) && entries.iter().any(|it| it[4] != 0)
}

/// The name and the size in bytes of what `head` is the start of, if it is of a known kind.
pub fn identify(head: &[u8]) -> Option<(&'static str, u64)> {
    KINDS.into_iter().find_map(|(name, _, size)| Some((name, size(head)?)))
}

/// Linux's driver for the file system that `head` is the start of, if it is of a known kind.
pub fn driver(head: &[u8]) -> Option<&'static str> {
    KINDS.into_iter().find(|(_, _, size)| size(head).is_some())?.1
}

/// Refuses an ext2, ext3 or ext4 file system that is in use or needs repair. A verified root is
/// never written, so it would stay that way.
pub fn check_state(head: &[u8]) -> Result<()> {
    const VALID: u64 = 1;
    const HAS_ERRORS: u64 = 2;
    const NEEDS_RECOVERY: u64 = 4;
    if ext(head).is_none() {
        return Ok(());
    }
    let state = little(head, EXT + 58, 2).unwrap_or(0); // s_state
    let features = little(head, EXT + 96, 4).unwrap_or(0); // s_feature_incompat
    ensure!(
        state & VALID != 0 && features & NEEDS_RECOVERY == 0,
        "it is mounted, or was not unmounted; unmount it, or run `e2fsck`"
    );
    ensure!(state & HAS_ERRORS == 0, "its file system is marked as having errors; run `e2fsck`");
    Ok(())
}

/// The size of ext4's blocks, up to 4 KiB. It cannot be mounted from a device with larger ones.
pub fn block_size(head: &[u8]) -> Option<u64> {
    let shift = little(head, EXT + 24, 4).filter(|_| has_ext_magic(head)); // s_log_block_size
    shift.map(|shift| 1024 << shift.min(2))
}

fn has_ext_magic(head: &[u8]) -> bool {
    has_at(head, EXT + 56, b"\x53\xef")
}

fn ext(head: &[u8]) -> Option<u64> {
    const IS_64_BIT: u64 = 0x80;
    let field = |offset| little(head, EXT + offset, 4);
    // s_blocks_count_lo, s_log_block_size, s_feature_incompat and s_blocks_count_hi
    let (low, shift, features) = (field(4)?, field(24)?, field(96)?);
    let high = if features & IS_64_BIT == 0 { 0 } else { field(336)? };
    let blocks = high << 32 | low;
    // The magic has only two bytes, so other data has it now and then.
    (has_ext_magic(head) && shift <= 6 && blocks > 0).then(|| blocks.saturating_mul(1024 << shift))
}

fn erofs(head: &[u8]) -> Option<u64> {
    const IS_48_BIT: u64 = 0x80;
    let field = |offset, size| little(head, EROFS + offset, size);
    // blkszbits, blocks_lo, feature_incompat and blocks_hi
    let (shift, low, features) = (field(12, 1)?, field(36, 4)?, field(80, 4)?);
    let high = if features & IS_48_BIT == 0 { 0 } else { field(14, 2)? };
    let is_erofs = has_at(head, EROFS, b"\xe2\xe1\xf5\xe0") && shift <= 16;
    is_erofs.then(|| (high << 32 | low).saturating_mul(1 << shift))
}

fn squashfs(head: &[u8]) -> Option<u64> {
    let is_version_4 = head.starts_with(b"hsqs") && little(head, 28, 2)? == 4; // s_major
    little(head, 40, 8).filter(|_| is_version_4) // bytes_used
}

fn xfs(head: &[u8]) -> Option<u64> {
    let (block_size, rest) = head.strip_prefix(b"XFSB")?.split_first_chunk()?; // sb_blocksize
    let blocks = u64::from_be_bytes(*rest.first_chunk()?); // sb_dblocks
    Some(blocks.saturating_mul(u32::from_be_bytes(*block_size).into()))
}

fn btrfs(head: &[u8]) -> Option<u64> {
    // dev_item.total_bytes, which is this device's share of the file system
    little(head, BTRFS + 209, 8).filter(|_| has_at(head, BTRFS + 64, b"_BHRfS_M"))
}

/// A disk with a GUID partition table ends with the table's second header.
fn gpt(head: &[u8]) -> Option<u64> {
    let last = little(head, 512 + std::mem::offset_of!(pvmfw_gpt::Header, alternate_lba), 8);
    let last = last.filter(|_| has_at(head, 512, pvmfw_gpt::SIGNATURE))?;
    Some(last.saturating_add(1).saturating_mul(512))
}

/// The little-endian number in the `size` bytes at `offset`.
fn little(head: &[u8], offset: usize, size: usize) -> Option<u64> {
    let bytes = head.get(offset..offset + size)?;
    Some(bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
}
