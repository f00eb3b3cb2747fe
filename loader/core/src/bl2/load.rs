//! One partition, read once, and hashed where it then stays.

use alloc::vec::Vec;

use android_images::declared_size;
use avb::{HashAlgorithm, Hasher};

use crate::avb_ops::Colour;
use crate::buffer::Arena;
use crate::disk::{Drive, Source};
use crate::vbmeta::{Image, Judge, Metadata, Verifier};
use crate::{Error, Result};

/// Enough for any image's header.
const HEAD: u64 = 4096;

pub(super) struct Loaded<'a> {
    pub name: &'static str,
    bytes: &'a [u8],
    pub hash: HashAlgorithm,
    /// Of all of `bytes`, whatever the descriptor says.
    pub digest: Vec<u8>,
    /// The vbmeta that covers it. On an unlocked device there may be none.
    pub vbmeta: Option<&'a Image>,
}

impl<'a> Loaded<'a> {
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
        // The image may be another than the descriptor's.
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
