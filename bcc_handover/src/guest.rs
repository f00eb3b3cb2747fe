//! How a protected guest is measured. Stored secrets depend on every byte of this.

use alloc::vec::Vec;

use ciborium::Value;
use zeroize::Zeroizing;

use crate::cbor::{self, Field, Map};
use crate::kdf::hash;
use crate::stage::descriptor;
use crate::{Hash, Mode, Stage};

pub(crate) const RKP_MARKER: Field = Field(-70006, "RKP marker");
pub(crate) const INSTANCE_HASH: Field = Field(-71003, "instance hash");
pub(crate) const SALT_HASH: Field = Field(-78001, "salt hash");
/// The name in the certificate of a guest that is signed without one.
pub const NO_NAME: &str = "vm_entry";

/// The hash by which a certificate names the instance with this ID.
pub fn instance_hash(instance_id: &[u8; 64]) -> Hash {
    hash(&[b"InstanceId:", instance_id])
}

/// The salt for [`Guest::measure`] that belongs to the random bytes on an instance disk.
pub fn stored_salt(stored: &[u8; 64]) -> Hash {
    hash(&[b"RNG_BASED", stored])
}

/// A verified guest, as its certificate describes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Guest<'a> {
    /// The digest in the kernel's AVB descriptor.
    pub kernel_digest: &'a [u8],
    /// The digest in the descriptor that the initrd matched.
    pub initrd_digest: Option<&'a [u8]>,
    /// The salt of the kernel's digest.
    pub kernel_salt: &'a [u8],
    /// The salt of the initrd's digest.
    pub initrd_salt: &'a [u8],
    /// The signed command line. It can name another root or init, so it counts as code.
    pub command_line: Option<&'a str>,
    /// The key that signed the guest, in AVB's format.
    pub signer: &'a [u8],
    /// Whether the guest runs in debug mode.
    pub debuggable: bool,
    /// The guest's signed name.
    pub name: Option<&'a str>,
    /// The guest's signed rollback index.
    pub rollback_index: u64,
    /// The [`instance_hash`] of the ID that the host gave.
    pub instance_hash: Option<Hash>,
    /// Whether the guest may provision keys remotely (RKP).
    pub rkp_marker: bool,
    /// Whether rollback protection is left to the guest.
    pub deferred: bool,
}

impl<'a> Guest<'a> {
    /// A guest with nothing but a kernel.
    pub fn new(kernel_digest: &'a [u8], signer: &'a [u8]) -> Self {
        Self {
            kernel_digest,
            initrd_digest: None,
            kernel_salt: &[],
            initrd_salt: &[],
            command_line: None,
            signer,
            debuggable: false,
            name: None,
            rollback_index: 0,
            instance_hash: None,
            rkp_marker: false,
            deferred: false,
        }
    }

    /// The inputs of the guest's derivation. `salt` keeps one instance's secrets from another's.
    pub fn measure(&self, salt: &[u8; 64]) -> Stage {
        let initrd = self.initrd_digest.unwrap_or(&[0; 32]);
        let command_line = self.command_line.map(|text| hash(&[text.as_bytes()]));
        let command_line = command_line.as_ref().map_or(&[][..], |digest| digest);

        let mut more = Vec::new();
        more.extend(self.rkp_marker.then(|| RKP_MARKER.entry(Value::Null)));
        more.extend(self.instance_hash.map(|digest| INSTANCE_HASH.entry(&digest[..])));
        more.extend(self.salt_hash().map(|digest| SALT_HASH.entry(&digest[..])));

        Stage {
            code: hash(&[self.kernel_digest, initrd, command_line]),
            config: descriptor(self.name.unwrap_or(NO_NAME), self.rollback_index, more),
            authority: hash(&[self.signer]),
            mode: if self.debuggable { Mode::Debug } else { Mode::Normal },
            hidden: Zeroizing::new(hash(&[
                &[self.rkp_marker.into()],
                salt,
                &[self.deferred.into()],
            ])),
            seal_steps: 0,
        }
    }

    /// A digest is that of the salt and then the file, so a signer could move a file's start into the
    /// salt, and run other code under the same `code`. So salts are measured too, in a guest with a
    /// signed command line, which no signer can drop unnoticed. Other guests are measured exactly as
    /// on Android.
    fn salt_hash(&self) -> Option<Hash> {
        let (kernel, initrd) = (self.kernel_salt, self.initrd_salt);
        let is_measured = self.command_line.is_some() && !(kernel.is_empty() && initrd.is_empty());
        is_measured.then(|| hash(&[&hash(&[kernel]), &hash(&[initrd])]))
    }
}

/// The hash in the field `field` of the configuration descriptor `config`.
pub(crate) fn hash_in(config: &[u8], field: Field) -> Option<Hash> {
    Map::decode(config, "configuration").ok()?.required(field, cbor::bytes).ok()?.try_into().ok()
}
