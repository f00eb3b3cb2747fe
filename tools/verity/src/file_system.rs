//! What a file system's superblock says about its own size and state.
//!
//! Each offset is that of the named field in the file system's on-disk format.

use anyhow::{Result, ensure};
use files::has_at;

use super::HASH_BLOCK;

/// Every superblock that is known here lies within this many bytes of the start.
pub const HEAD: u64 = 68 << 10;

const EXT: usize = 1024;
const EROFS: usize = 1024;
const BTRFS: usize = 64 << 10;

type Size = fn(&[u8]) -> Option<u64>;

/// Each known kind: what messages call it, Linux's driver for it, and how to read its size. They
/// are in the order of their superblocks, since a new file system overwrites the start of a disk
/// and may leave an older one's superblock further on.
const KINDS: [(&str, Option<&str>, Size); 6] = [
    ("squashfs", Some("squashfs"), squashfs),
    ("XFS file system", Some("xfs"), xfs),
    ("partition table", None, gpt),
    ("EROFS file system", Some("erofs"), erofs),
    ("ext2, ext3 or ext4 file system", Some("ext4"), ext),
    ("Btrfs file system", Some("btrfs"), btrfs),
];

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

/// The size of dm-verity's data blocks. ext4 cannot be mounted from larger ones than its own.
pub fn block_size(head: &[u8]) -> u64 {
    let shift = little(head, EXT + 24, 4).filter(|_| has_ext_magic(head)); // s_log_block_size
    shift.map_or(HASH_BLOCK, |shift| 1024 << shift.min(2))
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
