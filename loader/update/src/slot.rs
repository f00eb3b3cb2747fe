//! Verifying a slot as the loader would on a locked device, without the memory that a boot has.

use anyhow::{Context, Result};
use avb::HashDescriptor;
use loader_core::bl2::{HASH_TREES, LOADED};
use loader_core::board::{Board, Driver};
use loader_core::disk::Source;
use loader_core::early::Bootloader;
use loader_core::vbmeta::{Metadata, Verifier};
use loader_core::{demand, fault};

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

/// Verifies every image that the loader would, and returns the top-level rollback index.
pub fn verify(source: &mut dyn Source, board: &dyn Board, suffix: &'static str) -> Result<u64> {
    let bootloader =
        Bootloader::verify(&Bootloader::read(source, &format!("bootloader{suffix}"))?, board)?;
    let metadata = metadata(source, board, bootloader.key_hash, "vbmeta", suffix)?;
    for name in LOADED {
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
    }
    for name in HASH_TREES {
        let tree = metadata
            .hash_tree(name)?
            .with_context(|| fault!(Unsigned, "no hash tree covers {name}"))?;
        let size = source.size(&metadata.partition(tree.partition, tree.has_slots)?)?;
        demand!(
            tree.tree_offset.saturating_add(tree.tree_size) <= size,
            BadImage,
            "{name} is too short for its hash tree"
        );
    }
    Ok(metadata.images()[0].index)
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
