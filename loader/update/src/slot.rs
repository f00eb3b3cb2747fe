//! Verifying a slot as the loader would on a locked device, without the memory that a boot has.

use anyhow::{Context, Result};
use avb::HashDescriptor;
use loader_core::bl2::{LOADED, OPTIONAL, RECOVERY};
use loader_core::board::{Board, Driver};
use loader_core::disk::Source;
use loader_core::early::Bootloader;
use loader_core::vbmeta::{Image, Metadata, Verifier};
use loader_core::{demand, fault};

use crate::package::BOOTLOADER;

const PIECE: u64 = 2 << 20;

/// Reads and verifies the vbmeta in the partition `top`, and those that it chains to. The key with
/// this hash must have signed it.
pub fn metadata(
    source: &mut dyn Source,
    board: &dyn Board,
    key_hash: [u8; 32],
    top: &str,
    suffix: &'static str,
) -> Result<Metadata> {
    Ok(Metadata::read(
        source,
        top,
        suffix,
        &mut Verifier::new(&Driver::new(board, key_hash), false, &|_| ()),
    )?)
}

/// Verifies the slot with this `suffix` as a locked loader would, and that each image which its
/// vbmeta covers is there. Returns the top-level rollback index.
pub fn verify(source: &mut dyn Source, board: &dyn Board, suffix: &'static str) -> Result<u64> {
    let key_hash = bootloader(source, board, suffix)?.key_hash;
    let metadata = metadata(source, board, key_hash, "vbmeta", suffix)?;
    let covered = metadata.covered()?;
    let is_loaded = |name: &str| LOADED.contains(&name) || OPTIONAL.contains(&name);
    let others = covered.iter().map(String::as_str).filter(|name| !LOADED.contains(name));
    for name in LOADED.into_iter().chain(others) {
        if is_loaded(name) || metadata.hash(name)?.is_some() {
            verify_digest(source, &metadata, name)?;
        } else if let Some(tree) = metadata.hash_tree(name)? {
            let size = source.size(&metadata.partition(tree.partition, tree.has_slots)?)?;
            demand!(
                tree.tree_offset.saturating_add(tree.tree_size) <= size,
                BadImage,
                "{name} is too short for its hash tree"
            );
        }
    }
    // A recovery that cannot be read is no reason to refuse the slot that might replace it.
    if let Ok(Some(recovery)) = Image::read(source, RECOVERY) {
        let shares = |it: &&Image| it.register().ok() == recovery.register().ok();
        if let Some(Image { partition, location, .. }) = metadata.images().iter().find(shares) {
            refuse!(
                BadVbmeta,
                "{partition} has recovery's rollback location {location}, so that one of them could \
                 lock the other out"
            );
        }
    }
    Ok(metadata.images()[0].index)
}

/// Verifies recovery, as the bootloader with this `suffix` would on a locked device.
pub fn verify_recovery(source: &mut dyn Source, board: &dyn Board, suffix: &str) -> Result<()> {
    let key_hash = bootloader(source, board, suffix)?.key_hash;
    let metadata = metadata(source, board, key_hash, RECOVERY, "")?;
    verify_digest(source, &metadata, RECOVERY)
}

fn bootloader(source: &mut dyn Source, board: &dyn Board, suffix: &str) -> Result<Bootloader> {
    Ok(Bootloader::verify(&Bootloader::read(source, &format!("{BOOTLOADER}{suffix}"))?, board)?)
}

fn verify_digest(source: &mut dyn Source, metadata: &Metadata, name: &str) -> Result<()> {
    let (_, hash) = metadata
        .hash(name)?
        .with_context(|| fault!(Unsigned, "no hash descriptor covers {name}"))?;
    let partition = metadata.partition(hash.partition, hash.has_slots)?;
    let size = source.size(&partition)?;
    let feed = |size, hasher: &mut avb::Hasher| {
        stream(source, &partition, size, &mut |piece| hasher.update(piece))
    };
    demand!(
        HashDescriptor::first_match_with(&[hash], size, feed)?.is_some(),
        DigestMismatch,
        "{partition} does not match its signed digest"
    );
    Ok(())
}

/// Hands the first `size` bytes of a partition to `take`.
pub fn stream(
    source: &mut dyn Source,
    name: &str,
    size: u64,
    take: &mut dyn FnMut(&[u8]),
) -> Result<()> {
    for offset in (0..size).step_by(PIECE as usize) {
        take(&source.read_vec(name, offset, (size - offset).min(PIECE) as usize)?);
    }
    Ok(())
}
