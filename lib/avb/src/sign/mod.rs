//! Signing, on a host. The same inputs always give the same bytes.
//!
//! ```
//! use avb::sign::{Builder, SigningKey, append_footer};
//! use avb::HashAlgorithm;
//!
//! let key = SigningKey::generate(2048)?;
//! let mut image = b"a kernel".to_vec();
//! let mut builder = Builder::new(HashAlgorithm::Sha256);
//! builder.hash("boot", &[], &image).rollback_index(3);
//! append_footer(&mut image, &builder.sign(&key)?);
//! # Ok::<(), avb::sign::Error>(())
//! ```

mod builder;
mod key;
mod key_file;
mod listing;
mod ml_dsa_key;
mod rsa_key;

use alloc::string::String;

pub use builder::{Builder, append_footer};
pub use key::{SigningKey, read_public_key};
pub use listing::{Field, Listing};

pub use crate::Claims;

/// Why a key cannot be used, or an image cannot be signed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("this is not an RSA key or an ML-DSA key in PEM, DER or AVB's format")]
    NotAKey,
    #[error("this is {0}, and AVB needs an RSA key, or one of ML-DSA-65 or ML-DSA-87")]
    NotRsa(&'static str),
    #[error("this is {0}")]
    Container(&'static str),
    #[error("the PEM block is cut short or damaged")]
    Pem,
    #[error("the key is encrypted; decrypt it with `openssl pkey`")]
    Encrypted,
    #[error("this is a public key, and signing needs the private one")]
    NotPrivate,
    #[error("the key's exponent is not 65537, the only one that AVB can express")]
    Exponent,
    #[error("the signature has {0} bytes, and this key's have {1}")]
    SignatureSize(usize, usize),
    #[error("the signature was not made by this key, or not as raw RSA of the given block")]
    ForeignSignature,
    #[error("RSA failed: {0}")]
    Rsa(String),
    #[error(transparent)]
    Format(#[from] crate::Error),
    #[error(
        "the signature was not made by this key, or not as pure ML-DSA of the given bytes with an empty context"
    )]
    ForeignMlDsaSignature,
    #[error("the ML-DSA key is damaged")]
    DamagedMlDsaKey,
    #[error("ML-DSA failed: {0}")]
    MlDsa(String),
    #[error("this is an ML-DSA key, and only RSA is supported here")]
    RsaOnly,
}
