//! The key that a guest has certified.

use std::fmt;

use p256::elliptic_curve::Generate;
use p256::pkcs8::{EncodePrivateKey, EncodePublicKey, LineEnding};
use zeroize::Zeroizing;

use crate::{Error, files};

/// A private key on P-256, which both TLS and HPKE take.
pub struct GuestKey(pub(crate) p256::SecretKey);

impl GuestKey {
    /// Makes a key from the system's entropy.
    pub fn generate() -> Result<Self, Error> {
        p256::SecretKey::try_generate().map(Self).map_err(Error::during("make a key"))
    }

    /// Reads a key in PKCS#8 or SEC 1, as PEM or DER.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        const WANTED: &str = "a private key on P-256";
        let der = files::block(file, "PRIVATE KEY", WANTED)?;
        let key = p256::SecretKey::from_der(&der);
        key.map(Self).map_err(|_| Error::file(WANTED, "it is of another kind, or damaged"))
    }

    /// The key as PKCS#8 in PEM, as TLS servers read it.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, Error> {
        self.0.to_pkcs8_pem(LineEnding::LF).map_err(Error::during("write the key"))
    }

    /// The public half, as a SubjectPublicKeyInfo in DER.
    pub(crate) fn public_der(&self) -> Result<Vec<u8>, Error> {
        let der = self.0.public_key().to_public_key_der();
        der.map(|it| it.into_vec()).map_err(Error::during("write the public key"))
    }
}

/// Leaves the key out.
impl fmt::Debug for GuestKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GuestKey").finish_non_exhaustive()
    }
}
