//! In the factory and in repair, an image must be signed by that state's key, or be covered by a
//! vbmeta that is. A boot verifies it all again.
//!
//! Every byte is checked before the first is written. One that no signature covers must be zero, as
//! `erase` could make it, or follow from what is signed.

mod chunks;
mod padding;
mod tree;

use alloc::format;

use avb::{Chain, Descriptor, Footer, HashTree, Unverified, Vbmeta};

use self::chunks::Chunks;
use self::tree::Tree;
use super::logical::FlashTarget;
use super::sparse::Image;
use crate::board::Board;
use crate::board::wire::Port;
use crate::disk::Drive;
use crate::early::Bootloader;
use crate::misc::BootSlot;
use crate::{Error, Result, vbmeta};

/// A command to flash one partition.
pub(super) struct Flash<'a> {
    pub board: &'a dyn Board,
    pub target: &'a FlashTarget,
    /// The partition's name without its slot.
    pub name: &'a str,
    pub slot: Option<BootSlot>,
    pub port: &'a dyn Port,
}

impl Flash<'_> {
    /// Checks that a signature covers `image`, and returns the part of it that may be written.
    pub fn check<'i>(&self, drive: &mut Drive<'_>, image: Image<'i>) -> Result<Image<'i>> {
        let (name, raw) = (self.name, image.raw());
        let whole = || raw.ok_or_else(|| fault!(BadImage, "it must come raw, and in one piece"));
        if name == "bootloader" {
            let [middle, end] = Bootloader::verify(whole()?, self.board)?.ends;
            padding::check_vbmeta(whole()?, 0)?;
            padding::check_vbmeta(whole()?, middle)?;
            return padding::check_rest(whole()?, end).map(|()| image);
        }
        let state_key = Bootloader::find(drive, BootSlot::ALL, self.board)?.key_hash;
        if name == "vbmeta" {
            verify(whole()?, &state_key)?;
            let end = padding::check_vbmeta(whole()?, 0)?;
            return padding::check_rest(whole()?, end).map(|()| image);
        }

        let (mut key, top) = (state_key, self.read_vbmeta(drive)?);
        let top =
            top.as_ref().and_then(|top| verify(top.claims().ok()?.as_bytes(), &state_key).ok());
        for descriptor in top.iter().flat_map(Vbmeta::descriptors) {
            match descriptor? {
                Descriptor::Chain { body, .. }
                    if Chain::parse(body)?.partition == name.as_bytes() =>
                {
                    key = Chain::parse(body)?.key.fingerprint()
                }
                Descriptor::HashTree { body, .. }
                    if HashTree::parse(body)?.partition == name.as_bytes() =>
                {
                    let tree = Tree::new(HashTree::parse(body)?)?;
                    let image = without_footer(image, tree.end());
                    return tree.check(self, drive, &Chunks::of(&image)?).map(|()| image);
                }
                Descriptor::Hash(hash)
                    if hash.partition == name.as_bytes() && hash.matches(whole()?) =>
                {
                    let image = without_footer(image, hash.image_size);
                    let bytes = image.raw().unwrap_or_default();
                    return padding::check_rest(bytes, hash.image_size as usize).map(|()| image);
                }
                _ => {}
            }
        }
        self.check_own_signature(whole()?, &key).map(|()| image)
    }

    /// The vbmeta of the partition's slot, if there is one. A malformed one covers nothing.
    fn read_vbmeta(&self, drive: &mut Drive<'_>) -> Result<Option<vbmeta::Image>> {
        let Some(slot) = self.slot else { return Ok(None) };
        vbmeta::Image::read(drive, &format!("vbmeta{}", slot.suffix()))
            .or_else(|error: Error| if error.is_io() { Err(error) } else { Ok(None) })
    }

    /// Checks an image against the vbmeta behind its own footer, which the key with this hash must
    /// have signed.
    fn check_own_signature(&self, image: &[u8], key_hash: &[u8; 32]) -> Result {
        let footer = Footer::parse(image).or(Err(fault!(
            Unsigned,
            "it has no signature, and no valid vbmeta on the device covers it"
        )))?;
        for descriptor in verify(footer.vbmeta(), key_hash)?.descriptors() {
            if let Descriptor::Hash(hash) = descriptor?
                && hash.partition == self.name.as_bytes()
                && hash.matches(image)
            {
                return padding::check_footer(image, hash.image_size as usize);
            }
        }
        Err(fault!(DigestMismatch, "it does not match a signed digest for {}", self.name))
    }
}

fn verify<'a>(bytes: &'a [u8], key_hash: &[u8; 32]) -> Result<Vbmeta<'a>> {
    let unverified = Unverified::parse(bytes)?;
    demand!(unverified.key().fingerprint() == *key_hash, WrongKey, "it is signed by another key");
    Ok(unverified.verify(unverified.key())?)
}

/// Cuts a raw image that ends in a footer down to its `covered` bytes. avbtool puts a footer, a
/// vbmeta and perhaps error correction behind an image that the top-level vbmeta covers. No
/// signature covers those, and no boot reads them.
fn without_footer(image: Image<'_>, covered: u64) -> Image<'_> {
    let with_footer = image.raw().filter(|bytes| Footer::parse(bytes).is_ok());
    with_footer.and_then(|bytes| bytes.get(..covered.try_into().ok()?)).map_or(image, Image::plain)
}

fn uncovered(offset: u64) -> Error {
    fault!(Unsigned, "no signature covers its byte {offset}")
}
