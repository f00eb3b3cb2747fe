//! Loading one image into the load buffer. It is read once and hashed in place, so the disk cannot
//! change it between the check and the use.

use alloc::vec::Vec;

use android_images::declared_size;
use avb::{HashAlgorithm, Hasher};

use crate::avb_ops::Colour;
use crate::buffer::Arena;
use crate::disk::{Drive, Source};
use crate::vbmeta::{Image, Judge, Metadata, Verifier};
use crate::{Error, Result};

/// The bytes that hold any image's header. Images are aligned to this size too.
const HEAD: u64 = 4096;

/// An image in the load buffer. It matches its signed digest, unless the device is unlocked.
pub(super) struct Loaded<'a> {
    pub name: &'static str,
    bytes: &'a [u8],
    pub hash: HashAlgorithm,
    /// The digest of all of `bytes`. On an unlocked device it may differ from the descriptor's.
    pub digest: Vec<u8>,
    /// The vbmeta that covers it. On an unlocked device there may be none.
    pub vbmeta: Option<&'a Image>,
}

impl<'a> Loaded<'a> {
    /// Loads the image `name` into `arena`, and checks it against its hash descriptor.
    pub fn read<'b: 'a>(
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
            size = size.max(declared_size(&head).unwrap_or(0)).min(limit);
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
