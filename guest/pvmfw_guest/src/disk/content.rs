//! The data of a disk, taken in chunks, and the record by which a second reading is held to the first.

use std::io;
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;
use sha2::{Digest, Sha256};
use zeroize::{Zeroize, Zeroizing};

use super::Error;
use super::error::cannot;

/// A move that was cut short depends on this size.
pub(super) const CHUNK_SIZE: u64 = 1 << 20;

/// The offset and the size of each chunk in `size` bytes.
pub(super) fn chunks(size: u64) -> impl Iterator<Item = (u64, usize)> {
    (0..size).step_by(CHUNK_SIZE as usize).map(move |at| (at, CHUNK_SIZE.min(size - at) as usize))
}

/// Room for a chunk. It is aligned as direct I/O needs, and is wiped when it is dropped.
pub(super) struct Buffer(MmapMut);

impl Buffer {
    pub fn new(size: u64) -> Result<Self, Error> {
        MmapMut::map_anon(size as usize).map(Self).map_err(cannot("get memory"))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// The SHA-256 of each chunk of some data.
#[derive(Default)]
pub(super) struct Survey(Zeroizing<Vec<[u8; 32]>>);

impl Survey {
    /// Has `read` fill each chunk of `size` bytes.
    pub fn take(
        size: u64,
        mut read: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let (mut survey, mut buffer) = (Self::default(), Buffer::new(CHUNK_SIZE)?);
        let room = survey.0.try_reserve_exact(size.div_ceil(CHUNK_SIZE) as usize);
        room.or(Err(io::ErrorKind::OutOfMemory)).map_err(cannot("hold a hash of each MiB"))?;
        for (at, length) in chunks(size) {
            read(at, &mut buffer[..length])?;
            survey.0.push(Sha256::digest(&buffer[..length]).into());
        }
        Ok(survey)
    }

    pub fn digest(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(Sha256::digest(self.0.as_flattened()).into())
    }

    /// Fails unless `chunk` is what was read at offset `at` before.
    pub fn confirm(&self, at: u64, chunk: &[u8]) -> Result<(), Error> {
        let is_same = self.0.get((at / CHUNK_SIZE) as usize) == Some(&Sha256::digest(chunk).into());
        is_same.then_some(()).ok_or(Error::ChangedContent)
    }
}
