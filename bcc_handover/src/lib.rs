//! The handover of DICE (Device Identifier Composition Engine), as open-dice's Android profile has
//! it. Each boot stage passes one to the next. It has two secrets, the compound device identifiers
//! (CDIs), and the chain of certificates that says which code they belong to. Android calls that
//! chain the BCC (Boot Certificate Chain).
//!
//! A [`Handover`] exists only once its whole chain has been verified. The reader is strict about
//! cryptography and lenient about spelling, because real bootloaders vary: fields come in any
//! order, unknown ones are skipped, and IDs may have been derived in any way.
//!
//! ```
//! use bcc_handover::{Algorithm, Handover, Mode, Stage};
//!
//! let loader = Stage::new("loader", 1, Mode::Normal);
//! let bytes = Handover::create(&[7; 32], Algorithm::P256, &loader)?;
//! let next = Handover::verify(&bytes)?.derive(&Stage::new("kernel", 4, Mode::Debug))?;
//! assert!(Handover::verify(&next)?.is_debug());
//! # Ok::<(), bcc_handover::Error>(())
//! ```
//!
//! A server checks a guest's [`Chain`] and its answer to a challenge with [`attest`], or with
//! [`attest_bound`] if the answer is tied to a channel.
//!
//! Keys are Ed25519, P-256 or P-384. The feature `ml-dsa` adds ML-DSA-65 and ML-DSA-87, which need
//! some hundred KiB of stack.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod attest;
mod cbor;
mod certificate;
mod chain;
mod error;
mod firmware;
mod guest;
mod handover;
mod kdf;
mod private_key;
mod public_key;
mod retired;
mod sealing;
mod stage;

pub use attest::{Anchor, MIN_CHALLENGE, Rejection, attest, attest_bound, check_challenge};
pub use certificate::Certificate;
pub use chain::Chain;
pub use error::{Error, Problem};
pub use firmware::Firmware;
pub use guest::{Guest, NO_NAME, instance_hash, stored_salt};
pub use handover::Handover;
pub use public_key::{Algorithm, PublicKey};
pub use retired::KeyId;
pub use sealing::{MAX_SEALED_VERSION, labelled_secret, older_seal, versioned_salt};
pub use stage::{Mode, Stage};
pub use zeroize::Zeroizing;

/// A compound device identifier: one of the two secrets of a stage.
pub type Cdi = [u8; 32];
/// A SHA-512 digest, the form of every measurement.
pub type Hash = [u8; 64];

/// The most bytes in a handover, not counting the padding behind it.
pub const MAX_SIZE: usize = 64 * 1024;
/// The most bytes in one certificate or key.
pub const MAX_ITEM_SIZE: usize = 8 * 1024;
/// The most certificates in a chain.
pub const MAX_CERTIFICATES: usize = 32;
/// The deepest nesting of CBOR within one certificate or key.
pub const MAX_NESTING: usize = 16;
