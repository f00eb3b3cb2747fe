//! Copies the data and builds its tree, in one pass and on several threads.

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result, anyhow};
use fast_sha2::{Digest as _, Sha256, sha256_each};
use zerocopy::IntoBytes;

use super::{Digest, FAN_OUT, Geometry, HASH_BLOCK};

const MAX_THREADS: usize = 8;
const NO_ROOM: &str = "cannot write the verified root disk";

/// Writes a verified disk to `output`. Its data is the first `size` bytes of `input`, padded with
/// zeroes. Returns the root hash.
pub fn write(input: &File, size: u64, geometry: Geometry, output: &File) -> Result<Digest> {
    write_from(0, input, size, geometry, output)
}

/// Like [`write()`], but `output` gets only what follows the data.
pub fn write_tree(input: &File, size: u64, geometry: Geometry, output: &File) -> Result<Digest> {
    write_from(geometry.data_size, input, size, geometry, output)
}

/// Computes the root hash, and writes nothing.
pub fn root_hash(input: &File, size: u64, geometry: Geometry) -> Result<Digest> {
    let nowhere = File::options().write(true).open("/dev/null").context("cannot open /dev/null")?;
    write_tree(input, size, geometry, &nowhere)
}

/// Writes the part of the verified disk from the offset `origin` on to the start of `output`.
fn write_from(
    origin: u64,
    input: &File,
    size: u64,
    geometry: Geometry,
    output: &File,
) -> Result<Digest> {
    let end = geometry.size() - origin;
    // A new file is zeroes already, so a run of them can stay a hole. A device is not.
    let is_blank = output.metadata()?.is_file();
    if is_blank {
        output.set_len(end).context(NO_ROOM)?;
    }
    let levels = geometry.levels();
    let bottom = levels.first().copied().unwrap_or(0);
    let mut offset = end - bottom * HASH_BLOCK;
    let job = Job { input, size, geometry, output, copies: origin == 0, is_blank, bottom: offset };
    let mut digests = job.run(bottom.max(1))?;

    for &blocks in levels.iter().skip(1) {
        digests.resize((blocks * FAN_OUT).try_into()?, [0; 32]);
        offset -= blocks * HASH_BLOCK;
        output.write_all_at(digests.as_flattened(), offset).context(NO_ROOM)?;
        let blocks = digests.as_flattened().chunks(HASH_BLOCK as usize);
        digests = blocks.map(|block| Sha256::digest(block).into()).collect();
    }
    let mut superblock = geometry.superblock(&digests[0]).as_bytes().to_vec();
    superblock.resize(HASH_BLOCK as usize, 0);
    output.write_all_at(&superblock, geometry.data_size - origin).context(NO_ROOM)?;
    Ok(digests[0])
}

/// Hashing the data, shared among threads. A unit of work is the data under one block of the tree's
/// bottom level.
struct Job<'a> {
    input: &'a File,
    size: u64,
    geometry: Geometry,
    output: &'a File,
    copies: bool,
    is_blank: bool,
    /// The offset of the bottom level.
    bottom: u64,
}

impl Job<'_> {
    /// Does every unit, and returns the digest of each.
    fn run(&self, units: u64) -> Result<Vec<Digest>> {
        let mut digests = vec![[0; 32]; units.try_into()?];
        let bar = terminal::progress("hashing", self.geometry.data_size);
        let queue = Mutex::new((0..).zip(&mut digests));
        let work = || {
            let mut buffer = Vec::new();
            while let Some((unit, digest)) = queue.lock().ok().and_then(|mut rest| rest.next()) {
                // After a failure the other threads find nothing left to do.
                let stop = |_: &_| drop(queue.lock().map(|mut rest| rest.by_ref().count()));
                *digest = self.unit(unit, &mut buffer).inspect_err(stop)?;
                bar.inc(buffer.len() as u64);
            }
            anyhow::Ok(())
        };
        let count = thread::available_parallelism().map_or(1, NonZeroUsize::get).min(MAX_THREADS);
        thread::scope(|scope| {
            let start = |_| thread::Builder::new().spawn_scoped(scope, work);
            let threads = (0..count).map(start).collect::<Result<Vec<_>, _>>()?;
            threads.into_iter().try_for_each(|it| it.join().or(Err(anyhow!("a thread failed")))?)
        })?;
        Ok(digests)
    }

    fn unit(&self, unit: u64, data: &mut Vec<u8>) -> Result<Digest> {
        let Geometry { data_size, block_size } = self.geometry;
        let start = unit * FAN_OUT * block_size;
        data.resize((FAN_OUT * block_size).min(data_size - start).try_into()?, 0);
        let present = self.size.saturating_sub(start).min(data.len() as u64);
        let (read, padding) = data.split_at_mut(present.try_into()?);
        self.input.read_exact_at(read, start).context("cannot read the root disk")?;
        padding.fill(0);

        let mut hashes = [[0; 32]; FAN_OUT as usize];
        let block_size = NonZeroUsize::try_from(block_size as usize)?;
        let blocks = data.len() / block_size;
        let is_zero = data[0] == 0 && data[1..] == data[..data.len() - 1];
        if is_zero {
            hashes[..blocks].fill(Sha256::digest(&data[..block_size.get()]).into());
        } else {
            sha256_each(data, block_size, &mut hashes);
        }
        if self.copies && !(is_zero && self.is_blank) {
            self.output.write_all_at(data, start).context(NO_ROOM)?;
            start_writeback(self.output, start, data.len() as u64);
        }
        if data_size == self.geometry.block_size {
            return Ok(hashes[0]);
        }
        let place = self.bottom + unit * HASH_BLOCK;
        self.output.write_all_at(hashes.as_flattened(), place).context(NO_ROOM)?;
        Ok(Sha256::digest(hashes.as_flattened()).into())
    }
}

/// Asks Linux to start writing these bytes to the disk while the hashing goes on, so that the last
/// sync has little left to do. It is a hint, and may fail.
#[cfg(target_os = "linux")]
fn start_writeback(file: &File, start: u64, size: u64) {
    let _ = rustix::fs::fadvise(file, start, size.try_into().ok(), rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn start_writeback(_: &File, _: u64, _: u64) {}
