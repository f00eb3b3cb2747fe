//! Android Verified Boot: the footer, vbmeta in all eight algorithms, and its descriptors.
//!
//! The crate knows the format and no boot policy. What a vbmeta says is reachable only through
//! [`Vbmeta`], and only a signature under the caller's key yields one.
//!
//! ```
//! use avb::{Descriptor, Footer, PublicKey, Unverified};
//!
//! fn kernel_is_signed(image: &[u8], key: PublicKey) -> Result<bool, avb::Error> {
//!     let vbmeta = Unverified::parse(Footer::parse(image)?.vbmeta())?.verify(key)?;
//!     for descriptor in vbmeta.descriptors() {
//!         if let Descriptor::Hash(hash) = descriptor? && hash.partition == b"boot" {
//!             return Ok(hash.matches(image));
//!         }
//!     }
//!     Ok(false)
//! }
//! ```
//!
//! That accepts only RSA. The feature `ml-dsa` adds `Unverified::parse_any`, which accepts ML-DSA
//! too. The feature `sign` adds that and the module `sign`, which makes keys and signs images on a
//! host.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod algorithm;
mod claims;
mod descriptor;
mod footer;
mod hash;
mod key;
mod layout;
mod partition;
mod rsa;
#[cfg(feature = "sign")]
pub mod sign;
mod vbmeta;

pub use claims::Claims;
pub use descriptor::{CommandLine, Descriptor, HashDescriptor, Property};
pub use footer::Footer;
pub use hash::{HashAlgorithm, Hasher};
pub use key::{KeyKind, PublicKey};
pub use partition::{Chain, HashTree};
pub use vbmeta::{Unverified, Vbmeta};

/// The most bytes in a vbmeta.
pub const MAX_VBMETA_SIZE: usize = 64 * 1024;

/// Why an image is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("there is no AVB footer: the image is unsigned, or cut short")]
    NoFooter,
    #[error("the footer points at no vbmeta")]
    NoVbmeta,
    #[error("version {major}.{minor} of the {part} is not supported")]
    Version { part: &'static str, major: u32, minor: u32 },
    #[error("the vbmeta takes more than {MAX_VBMETA_SIZE} bytes")]
    TooLarge,
    #[error("the {0} lies outside what should hold it")]
    OutOfBounds(&'static str),
    #[error("the {0} is malformed")]
    Malformed(&'static str),
    #[error("the vbmeta has no signature (algorithm NONE)")]
    Unsigned,
    #[error("signature algorithm {0} is unknown")]
    Algorithm(u32),
    #[error("a hash descriptor names an algorithm other than sha256 and sha512")]
    HashAlgorithm,
    #[error("the key has {0} bits, not 2048, 4096 or 8192")]
    KeySize(u32),
    #[error("the vbmeta is signed by another key")]
    WrongKey,
    #[error("the vbmeta does not match its own hash")]
    VbmetaHash,
    #[error("the vbmeta's signature does not verify")]
    Signature,
    #[error("the vbmeta is signed with ML-DSA, and only RSA is supported here")]
    RsaOnly,
}
