//! The two hash algorithms of AVB, and a salted hasher for either.

use alloc::vec::Vec;

use fast_sha2::{Digest, Sha256, Sha512};

/// The hash of a signature or of a hash descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HashAlgorithm {
    /// SHA-256.
    Sha256,
    /// SHA-512.
    Sha512,
}

impl HashAlgorithm {
    pub(crate) const ALL: [Self; 2] = [Self::Sha256, Self::Sha512];

    /// The algorithm's name in a hash descriptor.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }

    pub(crate) fn size(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }

    /// The hash of `first` followed by `second`.
    pub(crate) fn digest(self, first: &[u8], second: &[u8]) -> Vec<u8> {
        let mut hasher = Hasher::new(self, first);
        hasher.update(second);
        hasher.finish()
    }

    /// The DER that precedes a digest in a PKCS#1 v1.5 signature (RFC 8017, section 9.2).
    pub(crate) fn digest_info(self) -> &'static [u8] {
        match self {
            Self::Sha256 => {
                b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
            }
            Self::Sha512 => {
                b"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40"
            }
        }
    }
}

/// The digest of an image that comes in pieces, as a hash descriptor has it: the salt goes first.
#[derive(Clone, Debug)]
pub struct Hasher(State);

#[derive(Clone, Debug)]
enum State {
    Sha256(Sha256),
    Sha512(Sha512),
}

impl Hasher {
    /// A hasher that has seen only the salt.
    pub fn new(algorithm: HashAlgorithm, salt: &[u8]) -> Self {
        Self(match algorithm {
            HashAlgorithm::Sha256 => State::Sha256(Sha256::new_with_prefix(salt)),
            HashAlgorithm::Sha512 => State::Sha512(Sha512::new_with_prefix(salt)),
        })
    }

    /// Hashes the next piece of the image.
    pub fn update(&mut self, piece: &[u8]) {
        match &mut self.0 {
            State::Sha256(state) => state.update(piece),
            State::Sha512(state) => state.update(piece),
        }
    }

    /// Hashes `piece`, while `other` hashes `other_piece`. If both use SHA-256, this is faster than
    /// two calls of [`update`](Self::update).
    pub fn update_beside(&mut self, piece: &[u8], other: &mut Self, other_piece: &[u8]) {
        if let (State::Sha256(state), State::Sha256(other)) = (&mut self.0, &mut other.0) {
            state.update_beside(piece, other, other_piece);
        } else {
            self.update(piece);
            other.update(other_piece);
        }
    }

    /// The digest.
    pub fn finish(self) -> Vec<u8> {
        match self.0 {
            State::Sha256(state) => state.finalize().to_vec(),
            State::Sha512(state) => state.finalize().to_vec(),
        }
    }
}
