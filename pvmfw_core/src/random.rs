//! The random values of a boot.
//!
//! Where the host answers the TRNG and the CPU has no RNDR, the host chooses the entropy. So no
//! entropy is used as it comes. Each value is derived from it, the loader's CDI_seal and the
//! guest's measurements, under a tag of its own. Such a host can make one guest's values repeat,
//! but can neither learn them nor pick them, and so cannot give a guest another guest's salt.

use bcc_handover::{Handover, Stage};
use zeroize::Zeroizing;

use crate::{Machine, Refusal};

/// What a random value is for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// The salt of a guest whose secrets are new at each boot.
    FreshSalt,
    /// The salt in a new record on an instance disk.
    RecordSalt,
    /// The nonce that encrypts that record.
    RecordNonce,
    /// The seeds in the guest's tree.
    Seeds,
}

impl Purpose {
    const fn tag(self) -> &'static str {
        match self {
            Self::FreshSalt => "FreshSalt",
            Self::RecordSalt => "RecordSalt",
            Self::RecordNonce => "RecordNonce",
            Self::Seeds => "Seeds",
        }
    }
}

/// The source of one guest's random values.
///
/// All of them come from one draw. With two, the host could keep a record's nonce and change its
/// salt, and AES-GCM does not survive a nonce that is used for two messages.
pub(crate) struct Random<'a> {
    loader: &'a Handover<'a>,
    guest: &'a Stage,
    entropy: Zeroizing<[u8; 64]>,
}

impl<'a> Random<'a> {
    pub fn draw(
        loader: &'a Handover<'a>,
        guest: &'a Stage,
        machine: &dyn Machine,
    ) -> Result<Self, Refusal> {
        let mut entropy = Zeroizing::new([0; 64]);
        machine.entropy(&mut *entropy)?;
        Ok(Self { loader, guest, entropy })
    }

    pub fn value(&self, purpose: Purpose) -> Zeroizing<[u8; 64]> {
        self.loader.mix_entropy(&self.entropy, self.guest, purpose.tag())
    }
}
