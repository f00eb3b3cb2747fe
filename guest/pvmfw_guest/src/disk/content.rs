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

/// The SHA-256 of each chunk of some data, and where that data has holes.
#[derive(Default)]
pub(super) struct Survey {
    hashes: Zeroizing<Vec<[u8; 32]>>,
    /// The offsets of the sectors that could not be read, in order.
    pub lost: Vec<u64>,
}

impl Survey {
    /// Has `read` fill each chunk of `size` bytes, and add the sectors that it has lost to a list.
    pub fn take(
        size: u64,
        mut read: impl FnMut(u64, &mut [u8], &mut Vec<u64>) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let (mut survey, mut buffer) = (Self::default(), Buffer::new(CHUNK_SIZE)?);
        let room = survey.hashes.try_reserve_exact(size.div_ceil(CHUNK_SIZE) as usize);
        room.or(Err(io::ErrorKind::OutOfMemory)).map_err(cannot("hold a hash of each MiB"))?;
        for (at, length) in chunks(size) {
            read(at, &mut buffer[..length], &mut survey.lost)?;
            let hash = survey.hash(at, &buffer[..length]);
            survey.hashes.push(hash);
        }
        Ok(survey)
    }

    pub fn digest(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(Sha256::digest(self.hashes.as_flattened()).into())
    }

    /// Whether `chunk` is what was read at offset `at` before.
    pub fn has_seen(&self, at: u64, chunk: &[u8]) -> bool {
        self.hashes.get((at / CHUNK_SIZE) as usize) == Some(&self.hash(at, chunk))
    }

    /// The lost sectors of the chunk at offset `at`.
    pub fn lost_in(&self, at: u64) -> &[u64] {
        let [start, end] = [at, at + CHUNK_SIZE].map(|it| self.lost.partition_point(|&n| n < it));
        &self.lost[start..end]
    }

    /// The offsets follow the bytes, so that a lost sector does not pass for one of zeroes.
    fn hash(&self, at: u64, chunk: &[u8]) -> [u8; 32] {
        let add = |hash: Sha256, offset: &u64| hash.chain_update(offset.to_le_bytes());
        self.lost_in(at).iter().fold(Sha256::new_with_prefix(chunk), add).finalize().into()
    }
}
