//! A secret that a server has encrypted to a guest's key by HPKE, and then signed.
//!
//! HPKE alone would not do: the host sees the guest's public key, and could encrypt a secret of its
//! own choice.

use hpke::aead::AesGcm256 as Aead;
use hpke::kdf::HkdfSha256 as Kdf;
use hpke::kem::DhP256HkdfSha256 as Kem;
use hpke::{Deserializable, HpkeError, OpModeR};
use zeroize::Zeroizing;

use crate::{Error, GuestKey, ServerCertificates, files, parts};

const LABEL: &str = "PVMFW WRAPPED SECRET";
/// The start of the signed bytes. A certificate's start with 0x30, so the key of a certificate
/// authority can sign both.
const PREFIX: &[u8] = b"pvmfw wrapped secret 1\0";

/// HPKE's `info`.
fn context(challenge: &[u8], key: &[u8]) -> Vec<u8> {
    [PREFIX, &parts::join([challenge, key])].concat()
}

#[cfg(feature = "server")]
impl crate::Server {
    /// Encrypts `secret` to the guest's key, and signs it together with the guest's challenge. The
    /// result is in PEM, and may travel through the host.
    pub fn wrap(&self, guest: &crate::Admitted, secret: &[u8]) -> Result<String, Error> {
        use hpke::{OpModeS, Serializable};
        use p256::pkcs8::DecodePublicKey;

        const WORK: &str = "wrap the secret";
        crate::error::check_size("a secret", secret, crate::MAX_SECRET)?;
        let key = p256::PublicKey::from_public_key_der(&guest.key).map_err(Error::during(WORK))?;
        let key = Deserializable::from_bytes(&key.to_sec1_bytes()).map_err(Error::during(WORK))?;
        let context = context(&guest.challenge, &guest.key);
        let (encapsulated, ciphertext) =
            hpke::single_shot_seal::<Aead, Kdf, Kem>(&OpModeS::Base, &key, &context, secret, &[])
                .map_err(Error::during(WORK))?;
        let signed = [context, parts::join([&encapsulated.to_bytes()[..], &ciphertext])].concat();
        let signature = parts::join([&self.key.sign(&signed)?[..]]);
        Ok(files::to_pem(LABEL, &[signed, signature].concat()))
    }
}

impl GuestKey {
    /// The secret in `wrapped`, if one of `servers` has wrapped it to this key for `challenge`.
    ///
    /// `servers` must come from the guest's verified root, and never from the host.
    pub fn unwrap(
        &self,
        wrapped: &[u8],
        challenge: &[u8],
        servers: &ServerCertificates,
    ) -> Result<Zeroizing<Vec<u8>>, Error> {
        const WANTED: &str = "a wrapped secret";
        let bytes = files::block(wrapped, LABEL, WANTED)?;
        let damaged = || Error::file(WANTED, "it is of another kind, cut short or damaged");
        let ([their_challenge, recipient, encapsulated, ciphertext], rest) =
            bytes.strip_prefix(PREFIX).and_then(parts::split).ok_or_else(damaged)?;
        let Some(([signature], [])) = parts::split(rest) else { return Err(damaged()) };

        if !servers.verify(&bytes[..bytes.len() - rest.len()], signature) {
            return Err(Error::OtherServer);
        }
        if their_challenge != challenge {
            return Err(Error::OtherChallenge);
        }
        if recipient != self.public_der()? {
            return Err(Error::OtherRecipient);
        }
        let open = || -> Result<Vec<u8>, HpkeError> {
            hpke::single_shot_open::<Aead, Kdf, Kem>(
                &OpModeR::Base,
                &Deserializable::from_bytes(&Zeroizing::new(self.0.to_bytes()))?,
                &Deserializable::from_bytes(encapsulated)?,
                &context(challenge, recipient),
                ciphertext,
                &[],
            )
        };
        open().map(Zeroizing::new).map_err(Error::during("decrypt the secret"))
    }
}
