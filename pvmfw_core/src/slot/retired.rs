//! A slot's record of a key that once signed guests, and signs them no more.

use avb::PublicKey;
use bcc_handover::{Hash, KeyId, Stage};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A key that boots nothing, and whose sealing secrets pass to the updatable guests of the slot's
/// own key. It is kept as digests, so every kind of key takes the same room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct RetiredKey {
    id: [u8; 8],
    /// What the key's guests were measured with.
    authority: Hash,
    /// The hash of the key's [modulus](PublicKey::modulus). AVB's format for RSA has two more
    /// numbers that no signature depends on, so one private key signs for many public ones that
    /// differ in their bytes.
    modulus: Hash,
}

impl RetiredKey {
    /// The record of `key`.
    pub fn new(key: PublicKey<'_>) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = key.fingerprint();
        Self {
            id: [a, b, c, d, e, f, g, h],
            authority: Stage::digest(key.as_bytes()),
            modulus: Stage::digest(key.modulus()),
        }
    }

    /// The name by which messages and guests know the key.
    pub fn id(&self) -> KeyId {
        KeyId(self.id)
    }

    /// Whether the holder of the retired key can sign for `key`.
    pub fn matches(&self, key: PublicKey<'_>) -> bool {
        Stage::digest(key.modulus()) == self.modulus
    }

    pub(crate) fn authority(&self) -> Hash {
        self.authority
    }
}
