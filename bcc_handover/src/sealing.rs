//! Secrets for sealing data. Stored data depends on every byte of this.
//!
//! Under versioned sealing the usual CDI_seal belongs to the highest version, and each older
//! version's is a hash of the next one's. So a guest can compute every older secret, and no newer.

use zeroize::Zeroizing;

use crate::kdf::{hash, kdf};
use crate::{Cdi, Hash};

/// The highest rollback index under versioned sealing.
pub const MAX_SEALED_VERSION: u16 = 1023;

/// The salt for [`Guest::measure`](crate::Guest::measure) under versioned sealing.
pub fn versioned_salt(instance_hash: &Hash, name: &str) -> Hash {
    hash(&[b"Versioned:", instance_hash, name.as_bytes()])
}

/// The CDI_seal of the version that is `steps` below this one's.
pub fn older_seal(cdi_seal: &Cdi, steps: u16) -> Zeroizing<Cdi> {
    let mut seal = Zeroizing::new(*cdi_seal);
    for _ in 0..steps {
        let digest = Zeroizing::new(hash(&[b"Older:", &*seal]));
        seal.copy_from_slice(&digest[..size_of::<Cdi>()]);
    }
    seal
}

/// A secret for one purpose. It tells nothing of the CDI, nor of another label's secret.
pub fn labelled_secret(cdi_seal: &Cdi, label: &[u8]) -> Zeroizing<[u8; 64]> {
    kdf(cdi_seal, &hash(&[b"Label:", label]), "Secret")
}
