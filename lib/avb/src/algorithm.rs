//! The signature algorithms that a vbmeta's header can name.

use alloc::format;
use alloc::string::String;

use crate::HashAlgorithm::{self, Sha256, Sha512};
use crate::KeyKind::{self, MlDsa65, MlDsa87, Rsa};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Algorithm {
    /// The hash whose digest is signed and stored. ML-DSA has none: it signs the bytes themselves.
    pub hash: Option<HashAlgorithm>,
    pub key: KeyKind,
}

impl Algorithm {
    /// The algorithm with this number in a header.
    pub fn numbered(number: u32) -> Option<Self> {
        let (hash, key) = match number {
            1..=3 => (Some(Sha256), Rsa(1024 << number)),
            4..=6 => (Some(Sha512), Rsa(128 << number)),
            7 => (None, MlDsa65),
            8 => (None, MlDsa87),
            _ => return None,
        };
        Some(Self { hash, key })
    }

    /// avbtool's name for it, such as `SHA256_RSA4096` or `MLDSA65`.
    pub fn name(self) -> String {
        let key = format!("{}", self.key).replace('-', "");
        self.hash.map_or(key.clone(), |hash| format!("{}_{key}", hash.name().to_ascii_uppercase()))
    }
}
