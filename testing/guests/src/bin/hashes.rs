//! Compares `fast_sha2` with the `sha2` crate's portable code, then prints the cost of both.

#![no_std]
#![no_main]

use core::fmt::{self, Write};

use bare_runtime::{Console, Entry, measure};
use fast_sha2::Digest;

bare_runtime::guest!(main);

fn main(_: &Entry, out: &mut Console) -> fmt::Result {
    writeln!(out, "sha256 agrees: {}", compare::<fast_sha2::Sha256, sha2::Sha256>())?;
    writeln!(out, "sha512 agrees: {}", compare::<fast_sha2::Sha512, sha2::Sha512>())?;
    writeln!(out, "pair agrees: {}", compare_pairs())?;
    measure(out, "fast_sha2 sha256", prefix::<fast_sha2::Sha256>)?;
    measure(out, "fast_sha2 sha512", prefix::<fast_sha2::Sha512>)?;
    measure(out, "sha2 sha256", prefix::<sha2::Sha256>)?;
    measure(out, "sha2 sha512", prefix::<sha2::Sha512>)
}

/// Counts the agreements over lengths 0 to 599 at each of 16 alignments, fed in two pieces.
fn compare<Ours: Digest, Reference: Digest>() -> usize {
    let data = noise();
    let messages = (0..16).flat_map(|offset| (0..600).map(move |length| offset..offset + length));
    let agrees = |range: &core::ops::Range<usize>| {
        let message = &data[range.clone()];
        let (first, second) = message.split_at(message.len() * range.start / 16);
        Ours::new_with_prefix(first).chain_update(second).finalize()[..]
            == Reference::digest(message)[..]
    };
    messages.filter(agrees).count()
}

/// Counts the agreements for two messages side by side, with unequal prefixes, lengths and
/// alignments.
fn compare_pairs() -> usize {
    let data = noise();
    let agrees = |&(first, second): &(usize, usize)| {
        let messages = [&data[first % 16..][..first], &data[second % 13..][..second]];
        let [a, b] =
            messages.map(|message| message.split_at(message.len() % 5 * message.len() / 8));
        let mut ours = [a.0, b.0].map(fast_sha2::Sha256::new_with_prefix);
        let [one, other] = &mut ours;
        one.update_beside(a.1, other, b.1);
        ours.map(Digest::finalize) == messages.map(sha2::Sha256::digest)
    };
    let lengths = (0..600).step_by(6);
    lengths.flat_map(|a| (0..600).step_by(25).map(move |b| (a, b))).filter(agrees).count()
}

fn noise() -> [u8; 616] {
    let mut state = 1u32;
    core::array::from_fn(|_| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    })
}

fn prefix<Hash: Digest>(data: &[u8]) -> u64 {
    Hash::digest(data).first_chunk().copied().map_or(0, u64::from_be_bytes)
}
