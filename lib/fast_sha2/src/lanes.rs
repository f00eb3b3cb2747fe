//! SHA-256 of eight messages at once, for an x86 CPU that has AVX2 and no SHA instructions. Each
//! message has one lane of every vector. It is plain Rust, which the compiler vectorises.

use core::array::from_fn;

use crate::constants::{INITIAL_256, ROUNDS_256};

const LANES: usize = 8;
const BLOCK_SIZE: usize = 64;

type Words = [u32; LANES];

cpufeatures::new!(has_avx2, "avx2");
cpufeatures::new!(has_sha, "sha");

/// Computes the first digests in groups of eight, if that is faster on this CPU, and returns how
/// many it computed.
#[allow(unsafe_code)]
pub(crate) fn sha256_each(data: &[u8], size: usize, digests: &mut [[u8; 32]]) -> usize {
    if !has_avx2::get() || has_sha::get() || !size.is_multiple_of(BLOCK_SIZE) {
        return 0;
    }
    // SAFETY: The CPU has AVX2, as was just checked.
    unsafe { with_avx2(data, size, digests) }
}

#[target_feature(enable = "avx2")]
fn with_avx2(data: &[u8], size: usize, digests: &mut [[u8; 32]]) -> usize {
    in_groups(data, size, digests)
}

/// Hashes each whole group of eight messages. `size` is a multiple of the block size.
#[inline(always)]
fn in_groups(data: &[u8], size: usize, digests: &mut [[u8; 32]]) -> usize {
    let mut done = 0;
    let groups = data.chunks_exact(size.saturating_mul(LANES));
    for (group, digests) in groups.zip(digests.as_chunks_mut::<LANES>().0) {
        let mut state = INITIAL_256.map(|word| [word; LANES]);
        for offset in (0..=size).step_by(BLOCK_SIZE) {
            let mut schedule = [[0; LANES]; 64];
            if offset < size {
                for lane in 0..LANES {
                    let block = &group[lane * size + offset..][..BLOCK_SIZE];
                    for (words, bytes) in schedule.iter_mut().zip(block.as_chunks().0) {
                        words[lane] = u32::from_be_bytes(*bytes);
                    }
                }
            } else {
                // The padding is a block of its own, and the same for all eight messages.
                let bits = 8 * size as u64;
                for (index, word) in [(0, 1 << 31), (14, (bits >> 32) as u32), (15, bits as u32)] {
                    schedule[index] = [word; LANES];
                }
            }
            compress(&mut state, &mut schedule);
        }
        for (lane, digest) in digests.iter_mut().enumerate() {
            for (bytes, words) in digest.as_chunks_mut().0.iter_mut().zip(&state) {
                *bytes = words[lane].to_be_bytes();
            }
        }
        done += LANES;
    }
    done
}

/// The first 16 words of `schedule` are the block.
#[inline(always)]
fn compress(state: &mut [Words; 8], schedule: &mut [Words; 64]) {
    let small = |x: u32, [a, b, c]: [u32; 3]| x.rotate_right(a) ^ x.rotate_right(b) ^ (x >> c);
    let big =
        |x: u32, [a, b, c]: [u32; 3]| x.rotate_right(a) ^ x.rotate_right(b) ^ x.rotate_right(c);
    let sum = |terms: [u32; 4]| terms.into_iter().fold(0, u32::wrapping_add);
    for t in 16..64 {
        let [w2, w7, w15, w16] =
            [schedule[t - 2], schedule[t - 7], schedule[t - 15], schedule[t - 16]];
        schedule[t] = from_fn(|i| {
            sum([small(w2[i], [17, 19, 10]), w7[i], small(w15[i], [7, 18, 3]), w16[i]])
        });
    }
    let mut working = *state;
    for (words, &constant) in schedule.iter().zip(&ROUNDS_256) {
        let [a, b, c, d, e, f, g, h] = working;
        let first: Words = from_fn(|i| {
            let choice = g[i] ^ (e[i] & (f[i] ^ g[i]));
            sum([h[i], big(e[i], [6, 11, 25]), choice, words[i].wrapping_add(constant)])
        });
        let new_a = from_fn(|i| {
            let majority = (a[i] & b[i]) | (c[i] & (a[i] | b[i]));
            sum([first[i], big(a[i], [2, 13, 22]), majority, 0])
        });
        working = [new_a, a, b, c, from_fn(|i| d[i].wrapping_add(first[i])), e, f, g];
    }
    for (words, more) in state.iter_mut().zip(working) {
        *words = from_fn(|i| words[i].wrapping_add(more[i]));
    }
}

#[cfg(test)]
mod tests {
    use sha2::Digest;

    use super::*;

    /// Calls the lanes directly, so that they are tested whichever features this CPU has.
    #[test]
    fn the_lanes_agree_with_the_reference() {
        let mut data = [0; 17 * 4096];
        fastrand::Rng::with_seed(6).fill(&mut data);
        for size in [64, 128, 1024, 4096] {
            let mut digests = [[0; 32]; 20];
            assert_eq!(in_groups(&data, size, &mut digests), 16);
            for (piece, digest) in data.chunks(size).zip(&digests[..16]) {
                assert_eq!(digest[..], sha2::Sha256::digest(piece)[..]);
            }
        }
    }
}
