//! In the factory and in repair, an image must be signed by that state's key, or be covered by a
//! vbmeta that is. A boot verifies it all again.

use alloc::format;

use avb::{Chain, Descriptor, Footer, HashAlgorithm, HashTree, Hasher, Unverified, Vbmeta};

use super::sparse::{Content, Image};
use crate::Result;
use crate::board::Board;
use crate::disk::Drive;
use crate::early::Bootloader;
use crate::misc::Slot;
use crate::vbmeta;

/// `name` is the partition's without its slot.
pub(super) fn check(
    drive: &mut Drive<'_>,
    board: &dyn Board,
    name: &str,
    slot: Option<Slot>,
    image: &Image<'_>,
) -> Result {
    let whole = || image.raw().ok_or_else(|| fault!("it must come raw, and in one piece"));
    if name == "bootloader" {
        return Bootloader::verify(whole()?, board).map(drop);
    }
    let state_key = Bootloader::find(drive, Slot::ALL, board)?.key_hash;
    if name == "vbmeta" {
        return verify(whole()?, &state_key).map(drop);
    }

    let mut key = state_key;
    let top = slot
        .and_then(|slot| vbmeta::Image::read(drive, &format!("vbmeta{}", slot.suffix())).ok()?);
    let top = top.as_ref().and_then(|top| verify(top.claims().ok()?.as_bytes(), &state_key).ok());
    for descriptor in top.iter().flat_map(Vbmeta::descriptors) {
        match descriptor? {
            Descriptor::Chain { body, .. } if Chain::parse(body)?.partition == name.as_bytes() => {
                key = Chain::parse(body)?.key.fingerprint()
            }
            Descriptor::HashTree { body, .. }
                if HashTree::parse(body)?.partition == name.as_bytes() =>
            {
                return check_tree(&HashTree::parse(body)?, image);
            }
            Descriptor::Hash(hash)
                if hash.partition == name.as_bytes() && hash.matches(whole()?) =>
            {
                return Ok(());
            }
            _ => {}
        }
    }
    let footer = Footer::parse(whole()?)
        .or(Err(fault!("it has no signature, and no valid vbmeta on the device covers it")))?;
    for descriptor in verify(footer.vbmeta(), &key)?.descriptors() {
        if let Descriptor::Hash(hash) = descriptor?
            && hash.partition == name.as_bytes()
            && hash.matches(whole()?)
        {
            return Ok(());
        }
    }
    Err(fault!("it does not match a signed digest for {name}"))
}

fn verify<'a>(bytes: &'a [u8], key_hash: &[u8; 32]) -> Result<Vbmeta<'a>> {
    let unverified = Unverified::parse(bytes)?;
    demand!(unverified.key().fingerprint() == *key_hash, "it is signed by another key");
    Ok(unverified.verify(unverified.key())?)
}

/// Holds the top of the image's own tree against the root, if this piece has it. dm-verity does the
/// rest.
fn check_tree(tree: &HashTree<'_>, image: &Image<'_>) -> Result {
    let mismatch = || fault!("it is not the image that the vbmeta on the device describes");
    demand!(image.size >= tree.tree_offset.saturating_add(tree.tree_size), "{}", mismatch());
    let hash = [HashAlgorithm::Sha256, HashAlgorithm::Sha512]
        .into_iter()
        .find(|it| it.name().as_bytes() == tree.algorithm);
    let top = image.chunks().find_map(|(offset, content)| match content {
        Content::Raw(bytes) => bytes
            .get(tree.tree_offset.checked_sub(offset)? as usize..)?
            .get(..tree.hash_block_size as usize),
        Content::Fill(..) => None,
    });
    if let (Some(hash), Some(top), 1..) = (hash, top, tree.tree_size) {
        let mut hasher = Hasher::new(hash, tree.salt);
        hasher.update(top);
        demand!(hasher.finish() == tree.root, "{}", mismatch());
    }
    Ok(())
}
