//! Writes config data.

use alloc::vec::Vec;
use core::fmt;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use crate::format::{BLOB_ALIGNMENT, BlobRange, ENTRY_COUNT, Header, MAGIC};
use crate::{Entry, Error, Version};

/// Writes config data.
#[derive(Clone, Copy)]
#[must_use]
pub struct Builder<'a> {
    version: Option<Version>,
    blobs: [&'a [u8]; ENTRY_COUNT],
}

impl<'a> Builder<'a> {
    /// Starts config data with the handover, which is the one mandatory blob.
    pub fn new(handover: &'a [u8]) -> Self {
        Self { version: None, blobs: [&[]; ENTRY_COUNT] }.blob(Entry::Handover, handover)
    }

    /// Sets the blob of `entry`. An empty blob makes the entry absent.
    pub fn blob(mut self, entry: Entry, blob: &'a [u8]) -> Self {
        self.blobs[entry as usize] = blob;
        self
    }

    /// Sets the version to write. The default is the lowest version that holds the blobs.
    pub fn version(mut self, version: Version) -> Self {
        self.version = Some(version);
        self
    }

    /// The config data, to be placed at [`offset_after`](crate::offset_after) the image.
    pub fn build(&self) -> Result<Vec<u8>, Error> {
        let version = self.choose_version()?;
        let padded = |blob: &[u8]| blob.len().next_multiple_of(BLOB_ALIGNMENT);
        let field = |value: usize| u32::try_from(value).map(U32::new).map_err(|_| Error::TooLarge);
        let total = self.blobs.iter().fold(version.table_end(), |n, b| n.saturating_add(padded(b)));
        let header = Header {
            magic: MAGIC.into(),
            version: version.0.into(),
            total_size: field(total)?,
            flags: U32::ZERO,
        };

        // One allocation, so that growth leaves no copy of a secret behind.
        let mut bytes = Vec::with_capacity(total);
        bytes.extend_from_slice(header.as_bytes());
        let mut free = version.table_end();
        for blob in self.blobs.iter().take(version.entry_count()) {
            let offset = if blob.is_empty() { 0 } else { free };
            let place = BlobRange { offset: field(offset)?, size: field(blob.len())? };
            bytes.extend_from_slice(place.as_bytes());
            free += padded(blob);
        }
        for blob in self.blobs {
            bytes.extend_from_slice(blob);
            bytes.resize(padded(&bytes), 0);
        }
        Ok(bytes)
    }

    fn choose_version(&self) -> Result<Version, Error> {
        let present = |entry: &Entry| !self.blobs[*entry as usize].is_empty();
        if !present(&Entry::Handover) {
            return Err(Error::Missing(Entry::Handover));
        }
        let entry = Entry::ALL.iter().copied().rfind(present).unwrap_or(Entry::Handover);
        match self.version.unwrap_or(entry.since()) {
            version if !(Version::V1_0..=Version::LATEST).contains(&version) => {
                Err(Error::Version(version))
            }
            version if version < entry.since() => Err(Error::NotInVersion { entry, version }),
            version => Ok(version),
        }
    }
}

/// Leaves the blobs out, since they hold secrets.
impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("version", &self.version).finish_non_exhaustive()
    }
}
