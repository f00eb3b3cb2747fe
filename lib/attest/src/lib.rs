//! Gives a guest of pvmfw an ordinary certificate and a secret, if it proves what a policy demands.
//!
//! 1. The server sends a challenge: random bytes that it never uses again.
//! 2. The guest makes a [`GuestKey`], and with it a [request](GuestKey::request) in PKCS#10. The
//!    request carries the guest's DICE chain, and the chain's signature of the challenge, of that
//!    key and of the guest's [`Claims`].
//! 3. The server [checks](Policy::check) the request against its [`Policy`].
//! 4. The [`Server`] then [issues](Server::issue) a certificate for the key, or
//!    [wraps](Server::wrap) a secret that only that key can [unwrap](GuestKey::unwrap).
//!
//! ```no_run
//! use std::{fs, time::Duration};
//! use pvmfw_attest::{Policy, Request, Server, ServerCertificates};
//!
//! let policy = Policy::parse(&fs::read_to_string("policy.toml")?)?;
//! let certificates = ServerCertificates::parse(&fs::read("ca.pem")?)?;
//! let server = Server::new(certificates, &fs::read("ca.key")?)?;
//!
//! let request = Request::parse(&fs::read("request.pem")?)?;
//! let guest = policy.check(&request, &fs::read("challenge")?)?;
//! let certificate = server.issue(&guest, Duration::from_secs(3600))?;
//! let secret = server.wrap(&guest, b"the database's password")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod claims;
mod error;
mod evidence;
mod files;
mod guest_key;
mod parts;
mod rejection;
mod request;
mod secret;
mod server_certificates;

#[cfg(feature = "server")]
mod certificate;
#[cfg(feature = "server")]
mod policy;
#[cfg(feature = "server")]
mod server;

pub use claims::Claims;
pub use error::Error;
pub use guest_key::GuestKey;
#[cfg(feature = "server")]
pub use policy::{Admitted, Device, Policy, PolicyEditor, Release};
pub use rejection::Rejection;
pub use request::Request;
#[cfg(feature = "server")]
pub use server::Server;
pub use server_certificates::ServerCertificates;

/// The most bytes in the challenge of a request.
pub const MAX_CHALLENGE: usize = 4096;
/// The most bytes in a secret that is wrapped.
pub const MAX_SECRET: usize = 256 * 1024;
/// The most bytes in a request, a wrapped secret, a key or a file of certificates.
pub const MAX_FILE: usize = 1 << 20;
