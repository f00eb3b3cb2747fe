//! Reads config data, and checks its header and its entry table.

use core::fmt;

use zerocopy::FromBytes;

use crate::format::{BLOB_ALIGNMENT, BlobRange, ENTRY_COUNT, Header, MAGIC};
use crate::{Entry, Error, Version};

/// Config data whose header and table are sound. The blobs are borrowed, and their content is not
/// checked.
#[derive(Clone, Copy)]
pub struct Config<'a> {
    version: Version,
    flags: u32,
    total_size: usize,
    blobs: [&'a [u8]; ENTRY_COUNT],
}

impl<'a> Config<'a> {
    /// Reads the config data at the start of `bytes`, and ignores what follows it.
    ///
    /// A minor version above [`Version::LATEST`] is read as if it were `LATEST`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, rest) =
            Header::ref_from_prefix(bytes).map_err(|_| Error::NoHeader(bytes.len()))?;
        if header.magic != MAGIC {
            return Err(Error::Magic(header.magic.get()));
        }
        let version = Version(header.version.get());
        if version.major() != Version::LATEST.major() {
            return Err(Error::Version(version));
        }

        let total = header.total_size.get() as usize;
        let mut free = version.table_end();
        let bad_size = Error::TotalSize { size: total, min: free, max: bytes.len() };
        let (Some(bytes), Ok((table, _))) = (
            bytes.get(..total).filter(|_| total >= free),
            <[BlobRange]>::ref_from_prefix_with_elems(rest, version.entry_count()),
        ) else {
            return Err(bad_size);
        };

        let mut blobs = [&[][..]; ENTRY_COUNT];
        for ((&entry, place), blob) in Entry::ALL.iter().zip(table).zip(&mut blobs) {
            let (offset, size) = (place.offset.get() as usize, place.size.get() as usize);
            // Real loaders give an absent entry an offset too, so the offset is ignored.
            if size == 0 {
                continue;
            }
            if offset < free {
                return Err(Error::Overlap { entry, offset, free });
            }
            *blob = bytes
                .get(offset..)
                .and_then(|tail| tail.get(..size))
                .ok_or(Error::OutOfBounds { entry, offset, size, total })?;
            if !offset.is_multiple_of(BLOB_ALIGNMENT) {
                return Err(Error::Misaligned { entry, offset });
            }
            free = offset + size;
        }

        let config = Self { version, flags: header.flags.get(), total_size: total, blobs };
        config.get(Entry::Handover).ok_or(Error::Missing(Entry::Handover))?;
        Ok(config)
    }

    /// The version in the header.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The flags in the header. No version defines any.
    pub fn flags(&self) -> u32 {
        self.flags
    }

    /// The size of header, table and blobs together.
    pub fn total_size(&self) -> usize {
        self.total_size
    }

    /// The blob of [`Entry::Handover`].
    pub fn handover(&self) -> &'a [u8] {
        self.blobs[Entry::Handover as usize]
    }

    /// The blob of `entry`, unless it is absent or newer than this version.
    pub fn get(&self, entry: Entry) -> Option<&'a [u8]> {
        Some(self.blobs[entry as usize]).filter(|blob| !blob.is_empty())
    }
}

/// Leaves the blobs out, since they hold secrets.
impl fmt::Debug for Config<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("version", &self.version).finish_non_exhaustive()
    }
}
