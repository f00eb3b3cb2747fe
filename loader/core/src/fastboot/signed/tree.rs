//! An image under a dm-verity hash tree, whole or in pieces.
//!
//! Each block that a piece touches is checked as it would be after the write: the piece's bytes
//! over the disk's. So are the blocks of the tree above it, up to the signed root. A piece that has
//! data but not the tree therefore passes only once the tree is on the disk.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use avb::{HashAlgorithm, HashTree, Hasher};
use sha1::{Digest, Sha1};
use verity_layout::{Superblock, level_sizes};
use zerocopy::IntoBytes;

use super::chunks::Chunks;
use super::{Flash, uncovered};
use crate::disk::Drive;
use crate::fastboot::keep_waiting;
use crate::{Error, Result};

type Hash = fn(salt: &[u8], block: &[u8]) -> Vec<u8>;

const MAX_BLOCK: u32 = 64 << 10;

/// A signed descriptor, and the layout that follows from it.
pub(super) struct Tree<'a> {
    signed: HashTree<'a>,
    hash: Hash,
    /// The bytes that a digest takes in a block of the tree.
    stride: usize,
    /// The data, and then the tree's levels from the bottom up. The last has one block.
    levels: Vec<Level>,
}

/// The data, or one level of the tree.
struct Level {
    place: Range<u64>,
    block_size: u64,
    /// The block that was last verified, and its number.
    verified: Option<(u64, Vec<u8>)>,
}

fn sha2(algorithm: HashAlgorithm, salt: &[u8], block: &[u8]) -> Vec<u8> {
    let mut hasher = Hasher::new(algorithm, salt);
    hasher.update(block);
    hasher.finish()
}

fn mismatch() -> Error {
    fault!(DigestMismatch, "it is not the image that the vbmeta on the device describes")
}

impl<'a> Tree<'a> {
    pub fn new(signed: HashTree<'a>) -> Result<Self> {
        let hash: Hash = match signed.algorithm {
            // SHA-1 is avbtool's default.
            b"sha1" => {
                |salt, block| Sha1::new_with_prefix(salt).chain_update(block).finalize().to_vec()
            }
            b"sha256" => |salt, block| sha2(HashAlgorithm::Sha256, salt, block),
            b"sha512" => |salt, block| sha2(HashAlgorithm::Sha512, salt, block),
            other => {
                let name = other.escape_ascii();
                return Err(fault!(
                    BadVbmeta,
                    "its hash tree uses \"{name}\", and not sha1, sha256 or sha512"
                ));
            }
        };
        demand!(
            signed.version == 1,
            BadVbmeta,
            "its hash tree has version {}, and not 1",
            signed.version
        );
        let stride = signed.root.len().next_power_of_two();
        let sizes = [signed.data_block_size, signed.hash_block_size];
        let [data_block, hash_block] = sizes.map(u64::from);
        let is_sound = signed.root.len() == hash(&[], &[]).len()
            && sizes.iter().all(|&size| size.is_power_of_two() && size <= MAX_BLOCK)
            && hash_block >= 2 * stride as u64
            && (1..=signed.tree_offset).contains(&signed.image_size)
            && signed.image_size.is_multiple_of(data_block);
        let malformed = || fault!(BadVbmeta, "its hash tree is malformed");
        if !is_sound {
            return Err(malformed());
        }

        // On the disk the top level comes first.
        let counts: Vec<_> =
            level_sizes(signed.image_size / data_block, hash_block / stride as u64).collect();
        let level = |place, block_size| Level { place, block_size, verified: None };
        let (mut levels, mut start) = (Vec::new(), signed.tree_offset);
        for blocks in counts.into_iter().rev() {
            let end = blocks.checked_mul(hash_block).and_then(|size| start.checked_add(size));
            let end = end.filter(|end| end - signed.tree_offset <= signed.tree_size);
            let end = end.ok_or_else(malformed)?;
            levels.push(level(start..end, hash_block));
            start = end;
        }
        levels.push(level(0..signed.image_size, data_block));
        levels.reverse();
        Ok(Self { signed, hash, stride, levels })
    }

    /// The offset at which the tree ends.
    pub fn end(&self) -> u64 {
        self.levels.get(1).map_or(self.signed.tree_offset, |bottom| bottom.place.end)
    }

    /// Demands that all that `chunks` would write is covered.
    pub fn check(
        mut self,
        flash: &Flash<'_>,
        drive: &mut Drive<'_>,
        chunks: &Chunks<'_>,
    ) -> Result {
        if chunks.size < self.end() {
            return Err(mismatch());
        }
        let (mut piece, mut done) = (Piece { flash, drive, chunks }, 0);
        for depth in (0..self.levels.len()).rev() {
            let Level { ref place, block_size, .. } = self.levels[depth];
            let start = place.start;
            for part in chunks.written(place.clone()) {
                for number in
                    (part.start - start) / block_size..(part.end - start).div_ceil(block_size)
                {
                    self.verify(&mut piece, depth, number)?;
                    keep_waiting(flash.port, done, block_size);
                    done += block_size;
                }
            }
        }
        let gap = self.signed.image_size..self.signed.tree_offset;
        check_unsigned(chunks, gap, self.superblock().as_bytes())?;
        check_unsigned(chunks, self.end()..chunks.size, &[])
    }

    /// Returns block `number` of the level at `depth`, once its hashes are known to lead to the
    /// signed root.
    fn verify(&mut self, piece: &mut Piece<'_, '_>, depth: usize, number: u64) -> Result<&[u8]> {
        let kept = self.levels[depth].verified.take().filter(|it| it.0 == number);
        let block = kept.map_or_else(|| self.load(piece, depth, number), |it| Ok(it.1))?;
        Ok(&self.levels[depth].verified.insert((number, block)).1)
    }

    /// Reads a block as it would be after the write, and checks it against the level above.
    fn load(&mut self, piece: &mut Piece<'_, '_>, depth: usize, number: u64) -> Result<Vec<u8>> {
        let Level { ref place, block_size, .. } = self.levels[depth];
        let start = place.start + number * block_size;
        let written: u64 =
            piece.chunks.written(start..start + block_size).map(|it| it.end - it.start).sum();
        let mut block = vec![0; block_size as usize];
        if written < block_size {
            piece.flash.target.read(piece.drive, start, &mut block)?;
        }
        piece.chunks.apply(start, &mut block);

        let digest = (self.hash)(self.signed.salt, &block);
        let expected = if depth + 1 == self.levels.len() {
            self.signed.root
        } else {
            let (stride, fan_out) =
                (self.stride, self.levels[depth + 1].block_size / self.stride as u64);
            let parent = self.verify(piece, depth + 1, number / fan_out)?;
            &parent[(number % fan_out) as usize * stride..][..digest.len()]
        };
        if digest == expected {
            return Ok(block);
        }
        demand!(
            written > 0,
            Unsigned,
            "a piece cannot be checked until its hash tree is on the device; flash {}.tree first",
            piece.flash.name
        );
        Err(mismatch())
    }

    /// veritysetup's superblock, as `pvmfw-device sign` puts it between the data and the tree. Each
    /// field follows from the descriptor.
    fn superblock(&self) -> Superblock {
        let HashTree { root, algorithm, image_size, data_block_size, hash_block_size, .. } =
            self.signed;
        let blocks = image_size / u64::from(data_block_size);
        Superblock::new(algorithm, data_block_size, hash_block_size, blocks, root)
    }
}

/// A download, and the partition that it would change.
struct Piece<'a, 'd> {
    flash: &'a Flash<'a>,
    drive: &'a mut Drive<'d>,
    chunks: &'a Chunks<'a>,
}

/// Demands that `chunks` write only zeroes in `range`, or else the `known` bytes with which it
/// starts.
fn check_unsigned(chunks: &Chunks<'_>, range: Range<u64>, known: &[u8]) -> Result {
    let mut buffer = vec![0; MAX_BLOCK as usize];
    for part in chunks.written(range.clone()) {
        for start in part.clone().step_by(buffer.len()) {
            let found = &mut buffer[..(part.end - start).min(MAX_BLOCK.into()) as usize];
            chunks.apply(start, found);
            let is_known = |at: u64, byte| known.get((at - range.start) as usize) == Some(&byte);
            let odd = (start..)
                .zip(found.iter().copied())
                .find(|&(at, byte)| byte != 0 && !is_known(at, byte));
            odd.map_or(Ok(()), |(at, _)| Err(uncovered(at)))?;
        }
    }
    Ok(())
}
