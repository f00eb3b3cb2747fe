//! What one stage tells the next.

use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

use crate::Result;
use crate::misc::BootSlot;

/// The version of the handoff's bytes. BL1 and BL2 are built together, but the ROM never changes,
/// so later stages must keep reading this version.
const VERSION: u8 = 1;

/// What BL2 is to start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The slot's system.
    System,
    /// Recovery.
    Recovery,
    /// Nothing: it serves fastboot.
    Fastboot,
}

/// What a stage passes to the stage that it starts. It holds the secrets of the stage that gets it.
#[non_exhaustive]
pub struct Handoff {
    /// What to start.
    pub target: Target,
    /// The slot that the bootloader came from.
    pub slot: BootSlot,
    /// The SHA-256 of the key that must have signed what this stage starts.
    pub key_hash: [u8; 32],
    /// The stage's DICE handover.
    pub handover: Zeroizing<Vec<u8>>,
    /// For BL1, the rest of the bootloader's partition, which is read only once.
    pub(super) bl2: Vec<u8>,
}

impl Handoff {
    /// The handoff as bytes, to pass to the next program.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let head = [VERSION, self.target as u8, self.slot as u8];
        let size = (self.handover.len() as u32).to_le_bytes();
        Zeroizing::new([&head[..], &self.key_hash, &size, &self.handover, &self.bl2].concat())
    }

    /// Reads what [`to_bytes`](Self::to_bytes) has written.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let read = || {
            let (&[VERSION, target, slot], rest) = bytes.split_first_chunk()? else { return None };
            let (&key_hash, rest) = rest.split_first_chunk()?;
            let (&size, rest) = rest.split_first_chunk()?;
            let (handover, bl2) = rest.split_at_checked(u32::from_le_bytes(size) as usize)?;
            Some(Self {
                target: *[Target::System, Target::Recovery, Target::Fastboot]
                    .get(usize::from(target))?,
                slot: *BootSlot::ALL.get(usize::from(slot))?,
                key_hash,
                handover: Zeroizing::new(handover.into()),
                bl2: bl2.into(),
            })
        };
        read().ok_or(fault!(PlatformFault, "the stage before did not start this one"))
    }
}

/// Leaves the secrets out.
impl fmt::Debug for Handoff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handoff").field("target", &self.target).finish_non_exhaustive()
    }
}
