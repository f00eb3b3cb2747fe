//! SHA-256 and SHA-512 behind `digest`'s traits, using the aarch64 instructions on bare metal
//! and under UEFI.
//!
//! The `sha2` crate asks the operating system what the CPU has, so without an operating system it
//! uses only its portable code. This crate reads `ID_AA64ISAR0_EL1` instead, and runs its own
//! loops, with the instructions or without. On every other target the blocks go to `sha2`.
//!
//! The state is not wiped on drop.
//!
//! ```
//! use fast_sha2::{Digest, Sha256};
//!
//! assert_eq!(Sha256::digest(b"abc")[..4], [0xba, 0x78, 0x16, 0xbf]);
//! ```

#![no_std]

#[cfg(all(target_arch = "aarch64", any(target_os = "none", target_os = "uefi")))]
mod aarch64;
mod constants;
#[cfg(target_arch = "x86_64")]
mod lanes;

#[cfg(all(target_arch = "aarch64", any(target_os = "none", target_os = "uefi")))]
use aarch64::{compress256, compress256_pair, compress512};
use digest::array::Array;
use digest::block_api::{BlockSizeUser, Eager};
use digest::block_buffer::BlockBuffer;
use digest::consts::{U32, U64, U128};
pub use digest::{self, Digest};
use digest::{FixedOutput, HashMarker, Output, OutputSizeUser, Reset, Update};
#[cfg(not(all(target_arch = "aarch64", any(target_os = "none", target_os = "uefi"))))]
use sha2::block_api::{compress256, compress512};

/// The SHA-256 of each `size` bytes of `data`, as a hash tree needs them. It stops at the last
/// whole piece, or when `digests` is full.
pub fn sha256_each(data: &[u8], size: core::num::NonZeroUsize, digests: &mut [[u8; 32]]) {
    #[cfg(target_arch = "x86_64")]
    let done = lanes::sha256_each(data, size.get(), digests);
    #[cfg(not(target_arch = "x86_64"))]
    let done = 0;
    for (piece, digest) in data.chunks_exact(size.get()).zip(digests).skip(done) {
        *digest = Sha256::digest(piece).into();
    }
}

#[cfg(not(all(target_arch = "aarch64", any(target_os = "none", target_os = "uefi"))))]
fn compress256_pair(streams: [(&mut [u32; 8], &[[u8; 64]]); 2]) {
    streams.into_iter().for_each(|(state, blocks)| compress256(state, blocks));
}

impl Sha256 {
    /// Hashes `data`, while `other` hashes `other_data`. Each SHA instruction waits for the one
    /// before it, and a second message fills those gaps.
    pub fn update_beside(&mut self, data: &[u8], other: &mut Self, other_data: &[u8]) {
        let (mut data, mut other_data) = (self.fill_buffer(data), other.fill_buffer(other_data));
        let size = data.len().min(other_data.len()) / 64 * 64;
        if let (Some(own), Some(others)) = (data.split_off(..size), other_data.split_off(..size)) {
            compress256_pair([self.count_blocks(own), other.count_blocks(others)]);
        }
        Update::update(self, data);
        Update::update(other, other_data);
    }

    /// Hashes as much of `data` as completes the buffered block, and returns the rest. If there is
    /// a rest, the buffer is empty.
    fn fill_buffer<'a>(&mut self, data: &'a [u8]) -> &'a [u8] {
        let (head, rest) =
            data.split_at_checked(self.buffer.remaining() % 64).unwrap_or((data, &[]));
        Update::update(self, head);
        rest
    }

    /// Adds whole blocks to the length, and returns them with the state for the caller to compress.
    fn count_blocks<'a>(&'a mut self, blocks: &'a [u8]) -> (&'a mut [u32; 8], &'a [[u8; 64]]) {
        self.length = self.length.wrapping_add(blocks.len() as u64);
        (&mut self.state, blocks.as_chunks().0)
    }
}

macro_rules! hasher {
    (
        $(#[$doc:meta])*
        $name:ident: $word:ty, $length:ty, $block:ty, $output:ty,
        $initial:expr, $compress:ident, $pad:ident
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name {
            state: [$word; 8],
            /// The bytes hashed so far. The standard counts modulo the field's size, so this wraps.
            length: $length,
            buffer: BlockBuffer<$block, Eager>,
        }

        impl Default for $name {
            fn default() -> Self {
                Self { state: $initial, length: 0, buffer: BlockBuffer::default() }
            }
        }

        impl Update for $name {
            fn update(&mut self, data: &[u8]) {
                self.length = self.length.wrapping_add(data.len() as $length);
                self.buffer.digest_blocks(data, |blocks| {
                    $compress(&mut self.state, Array::cast_slice_to_core(blocks));
                });
            }
        }

        impl FixedOutput for $name {
            fn finalize_into(mut self, out: &mut Output<Self>) {
                self.buffer.$pad(self.length.wrapping_mul(8), |block| {
                    $compress(&mut self.state, &[block.0]);
                });
                for (bytes, word) in out.as_chunks_mut().0.iter_mut().zip(self.state) {
                    *bytes = word.to_be_bytes();
                }
            }
        }

        impl Reset for $name {
            fn reset(&mut self) {
                *self = Self::default();
            }
        }

        impl HashMarker for $name {}

        impl BlockSizeUser for $name {
            type BlockSize = $block;
        }

        impl OutputSizeUser for $name {
            type OutputSize = $output;
        }
    };
}

hasher! {
    /// SHA-256.
    Sha256: u32, u64, U64, U32, constants::INITIAL_256, compress256, len64_padding_be
}

hasher! {
    /// SHA-512.
    Sha512: u64, u128, U128, U64, constants::INITIAL_512, compress512, len128_padding_be
}
