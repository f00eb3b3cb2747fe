//! Loading the images into the load buffer. Each is read once and hashed in place, so the disk cannot
//! change it between the check and the use.

use alloc::vec::Vec;

use android_images::declared_size;
use avb::{HashAlgorithm, Hasher};
use dtbo_apply::Blob;

use super::{LOADED, OPTIONAL, RECOVERY};
use crate::avb_ops::Colour;
use crate::buffer::Arena;
use crate::disk::{Drive, Source};
use crate::early::Target;
use crate::vbmeta::{Image, Judge, Metadata, Verifier};
use crate::{Error, Result};

/// The bytes that hold any image's header. Images are aligned to this size too.
const HEAD: u64 = 4096;
/// How much an unlocked device reads of a `dtb` partition that has no descriptor.
const MAX_TREES: u64 = 16 << 20;

/// All images of one boot.
pub(super) struct Images<'a> {
    /// Those of [`LOADED`], or recovery.
    pub required: Vec<Loaded<'a>>,
    optional: Vec<Loaded<'a>>,
}

impl<'a> Images<'a> {
    /// Loads what a boot of `target` needs.
    pub fn read<'b: 'a>(
        drive: &mut Drive<'_>,
        metadata: &'a Metadata,
        target: Target,
        verifier: &mut Verifier<'_>,
        arena: &mut Arena<'b>,
    ) -> Result<Self> {
        let (required, optional) = match target {
            Target::System => (&LOADED[..], &OPTIONAL[..]),
            _ => (&[RECOVERY][..], &[][..]),
        };
        let mut load = |name, drive: &mut _| Loaded::read(drive, metadata, name, verifier, arena);
        let required = required.iter().map(|name| load(name, drive)).collect::<Result<_>>()?;
        let (mut all, covered) = (Self { required, optional: Vec::new() }, metadata.covered()?);
        for &name in optional {
            // Nothing signs the partition table, so it is the vbmeta that says which images there
            // are. If an unlocked device has turned that off, any image in the partition counts.
            let is_there = match metadata.is_verification_disabled() {
                true => has_image(drive, &metadata.partition(name.as_bytes(), true)?)?,
                false => covered.iter().any(|it| it == name) || metadata.hash(name)?.is_some(),
            };
            if is_there {
                all.optional.push(load(name, drive)?);
            }
        }
        Ok(all)
    }

    /// Each image, in the order in which they are measured.
    pub fn all(&self) -> impl Iterator<Item = &Loaded<'a>> {
        self.required.iter().chain(&self.optional)
    }

    /// The image with this name, if it was loaded.
    pub fn get(&self, name: &str) -> Option<&Loaded<'a>> {
        self.all().find(|it| it.name == name)
    }

    /// What `parse` makes of the image with this name, if it was loaded.
    pub fn parse<T, E: Into<Error>>(
        &self,
        name: &str,
        parse: impl FnOnce(&'a [u8]) -> Result<T, E>,
    ) -> Result<Option<T>> {
        self.get(name).map(|image| image.parse(parse)).transpose()
    }
}

/// Whether the disk has this `partition`, and that starts with a header.
fn has_image(drive: &mut Drive<'_>, partition: &str) -> Result<bool> {
    let Ok(size) = drive.size(partition) else { return Ok(false) };
    let head = drive.read_vec(partition, 0, HEAD.min(size) as usize)?;
    Ok(declared_size(&head).is_some() || Blob::declared_size(&head).is_ok())
}

/// An image in the load buffer. It matches its signed digest, unless the device is unlocked.
pub(super) struct Loaded<'a> {
    pub name: &'static str,
    pub bytes: &'a [u8],
    pub hash: HashAlgorithm,
    /// The digest of all of `bytes`. On an unlocked device it may differ from the descriptor's.
    pub digest: Vec<u8>,
    /// The vbmeta that covers it. On an unlocked device there may be none.
    pub vbmeta: Option<&'a Image>,
}

impl<'a> Loaded<'a> {
    /// Loads the image `name` into `arena`, and checks it against its hash descriptor.
    fn read<'b: 'a>(
        drive: &mut Drive<'_>,
        metadata: &'a Metadata,
        name: &'static str,
        verifier: &mut Verifier<'_>,
        arena: &mut Arena<'b>,
    ) -> Result<Self> {
        let (vbmeta, descriptor) = metadata.hash(name).map_err(|error| error.of(name))?.unzip();
        let partition =
            metadata.partition(name.as_bytes(), descriptor.is_none_or(|it| it.has_slots))?;
        if descriptor.is_none() {
            verifier.tolerate(fault!(Unsigned, "{partition}: no hash descriptor covers it"))?;
        }
        let (mut size, mut head) = (descriptor.map_or(0, |it| it.image_size), Vec::new());
        // An unlocked device may have a larger image than the descriptor says, or no descriptor. So
        // the image's own header counts too.
        if verifier.colour() == Colour::Orange {
            let limit = drive.size(&partition)?;
            head = drive.read_vec(&partition, 0, HEAD.min(limit) as usize)?;
            // Of trees that stand end to end, no header has the whole size.
            let first = Blob::declared_size(&head).ok();
            let trees = first.map(|it| if descriptor.is_some() { it as u64 } else { MAX_TREES });
            size = size.max(declared_size(&head).or(trees).unwrap_or(0)).min(limit);
            head.truncate(size as usize);
        }
        let bytes = arena.take(size, HEAD as usize).map_err(|error| error.of(&partition))?;
        bytes[..head.len()].copy_from_slice(&head);
        drive.read(&partition, head.len() as u64, &mut bytes[head.len()..])?;

        let (hash, salt) =
            descriptor.map_or((HashAlgorithm::Sha256, &[][..]), |it| (it.algorithm, it.salt));
        let mut hasher = Hasher::new(hash, salt);
        hasher.update(bytes);
        let digest = hasher.finish();
        if descriptor.is_some_and(|it| it.digest != digest) {
            verifier.tolerate(fault!(
                DigestMismatch,
                "{partition}: it does not match its signed digest"
            ))?;
        }
        Ok(Self { name, bytes, hash, digest, vbmeta })
    }

    /// Runs `parse` on the image, and names the image in its error.
    pub fn parse<T, E: Into<Error>>(
        &self,
        parse: impl FnOnce(&'a [u8]) -> Result<T, E>,
    ) -> Result<T> {
        parse(self.bytes).map_err(|error| error.into().of(self.name))
    }
}
