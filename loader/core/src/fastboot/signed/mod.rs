//! In the factory and in repair, an image must be signed by that state's key, or be covered by a
//! vbmeta that is. A boot verifies it all again.
//!
//! Every byte is checked before the first is written. One that no signature covers must be zero, as
//! `erase` could make it, or follow from what is signed.

mod chunks;
mod padding;
mod tree;

use alloc::format;
use alloc::vec::Vec;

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
            return check_vbmeta(whole()?, &state_key).map(|()| image);
        }

        let (mut key, on_device) = (None, self.read_verified(drive, &state_key)?);
        for descriptor in
            on_device.iter().flat_map(|it| it.claims()).flat_map(|it| it.descriptors())
        {
            match descriptor? {
                Descriptor::Chain { body, .. }
                    if Chain::parse(body)?.partition == name.as_bytes() =>
                {
                    key = Some(Chain::parse(body)?.key.fingerprint())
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
        if name.starts_with("vbmeta") {
            let unchained = || fault!(Unsigned, "no valid vbmeta on the device chains to it");
            return check_vbmeta(whole()?, &key.ok_or_else(unchained)?).map(|()| image);
        }
        self.check_own_signature(whole()?, &key.unwrap_or(state_key)).map(|()| image)
    }

    /// The top-level vbmeta of the partition's slot, if the key with this hash has signed it. Behind
    /// it come those that it chains to and that have a partition to themselves, such as
    /// `vbmeta_system`. One that is missing, malformed or wrongly signed covers nothing.
    fn read_verified(
        &self,
        drive: &mut Drive<'_>,
        key_hash: &[u8; 32],
    ) -> Result<Vec<vbmeta::Image>> {
        let Some(slot) = self.slot else { return Ok(Vec::new()) };
        let mut read = |name: &str, key_hash: &[u8; 32]| match vbmeta::Image::read(
            drive,
            &format!("{name}{}", slot.suffix()),
        ) {
            Err(error) if error.is_io() => Err(error),
            found => Ok(found.ok().flatten().filter(|image| {
                image.claims().and_then(|it| verify(it.as_bytes(), key_hash)).is_ok()
            })),
        };
        let Some(top) = read("vbmeta", key_hash)? else { return Ok(Vec::new()) };
        let mut all = Vec::from([top.clone()]);
        for descriptor in top.claims()?.descriptors() {
            if let Descriptor::Chain { body, .. } = descriptor?
                && let chain = Chain::parse(body)?
                && let Ok(name) = str::from_utf8(chain.partition)
                && name.starts_with("vbmeta")
                && chain.has_slots
            {
                all.extend(read(name, &chain.key.fingerprint())?);
            }
        }
        Ok(all)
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

/// Checks an image that is a vbmeta and nothing else, which the key with this hash must have signed.
fn check_vbmeta(image: &[u8], key_hash: &[u8; 32]) -> Result {
    verify(image, key_hash)?;
    padding::check_rest(image, padding::check_vbmeta(image, 0)?)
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
