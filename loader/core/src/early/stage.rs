//! The `bootloader` partition: BL1's vbmeta, BL1, BL2's vbmeta and BL2, with nothing between them.

use alloc::format;
use alloc::vec::Vec;

use avb::{Claims, Descriptor, PublicKey, Unverified};
use bcc_handover::{Mode, Stage};

use crate::Result;
use crate::board::{Board, Lifecycle, storage};
use crate::disk::Source;
use crate::misc::BootSlot;

/// The name in each stage's hash descriptor. A stage's index here is its rollback location.
pub const STAGES: [&str; 2] = ["bl1", "bl2"];
/// The property that holds the SHA-256 of the next stage's key.
pub const NEXT_KEY: &str = "next_stage_pubkey_hash";
/// Both stages are within this many bytes from the partition's start.
const MAX_SIZE: u64 = 16 << 20;

/// The property in BL2's header that holds the hash of the vbmeta key for a device in this
/// `lifecycle`.
pub fn key_property(lifecycle: Lifecycle) -> &'static str {
    match lifecycle {
        Lifecycle::Dev | Lifecycle::Locked => NEXT_KEY,
        Lifecycle::Mfg => "next_stage_pubkey_hash.mfg",
        Lifecycle::Rma => "next_stage_pubkey_hash.rma",
    }
}

/// What BL1 and BL2 say, once both have been verified as a boot would verify them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Bootloader {
    /// The SHA-256 of the key that must sign vbmeta on this device.
    pub key_hash: [u8; 32],
    /// The rollback indexes of BL1 and BL2.
    pub rollback_indexes: [u64; 2],
    /// The offsets at which BL1 and BL2 end.
    pub(crate) ends: [usize; 2],
}

impl Bootloader {
    /// Reads the part of a bootloader partition that can hold both stages.
    pub fn read(source: &mut dyn Source, partition: &str) -> Result<Vec<u8>> {
        source.read_vec(partition, 0, source.size(partition)?.min(MAX_SIZE) as usize)
    }

    /// The bytes that both stages take.
    pub fn size(&self) -> usize {
        self.ends[1]
    }

    /// The bootloader of the first of `slots` in which it verifies.
    pub fn find(source: &mut dyn Source, slots: [BootSlot; 2], board: &dyn Board) -> Result<Self> {
        let mut of = |slot: BootSlot| {
            Self::verify(&Self::read(source, &format!("bootloader{}", slot.suffix()))?, board)
        };
        of(slots[0])
            .or_else(|_| of(slots[1]))
            .map_err(|error| error.of("neither bootloader verifies"))
    }

    /// Verifies both stages in `image` against the fuses and the stored rollback indexes.
    pub fn verify(image: &[u8], board: &dyn Board) -> Result<Self> {
        let bl1 = VerifiedStage::verify(image, 0, &board.fuses()?.root_key_hash, board)?;
        let bl2 = VerifiedStage::verify(bl1.rest, 1, &bl1.next_key_hash, board)?;
        Ok(Self {
            key_hash: bl2.next_key_hash,
            rollback_indexes: [bl1.index, bl2.index],
            ends: [bl1.rest, bl2.rest].map(|rest| image.len() - rest.len()),
        })
    }
}

/// BL1 or BL2, once its signature, its digest and its rollback index have been checked.
pub(super) struct VerifiedStage<'a> {
    name: &'static str,
    key: PublicKey<'a>,
    index: u64,
    lifecycle: Lifecycle,
    pub program: &'a [u8],
    pub next_key_hash: [u8; 32],
    /// What follows the program.
    pub rest: &'a [u8],
}

impl<'a> VerifiedStage<'a> {
    /// Verifies stage `number` of [`STAGES`] at the start of `bytes`. The key that signs it must
    /// have the SHA-256 `key_hash`.
    pub fn verify(
        bytes: &'a [u8],
        number: usize,
        key_hash: &[u8; 32],
        board: &dyn Board,
    ) -> Result<Self> {
        Self::check(bytes, number, key_hash, board).map_err(|error| error.of(STAGES[number]))
    }

    fn check(
        bytes: &'a [u8],
        number: usize,
        key_hash: &[u8; 32],
        board: &dyn Board,
    ) -> Result<Self> {
        let (name, lifecycle) = (STAGES[number], board.fuses()?.lifecycle);
        let unverified = Unverified::parse(bytes)?;
        let key = unverified.key();
        demand!(key.fingerprint() == *key_hash, WrongKey, "it is signed by another key");
        let vbmeta = unverified.verify(key)?;
        let (index, stored) = (vbmeta.rollback_index(), storage(board)?.index(number)?);
        demand!(
            index >= stored,
            RolledBack,
            "its rollback index {index} is below the stored {stored}"
        );

        let body = &bytes[Claims::parse(bytes)?.as_bytes().len()..];
        let property = if number == 0 { NEXT_KEY } else { key_property(lifecycle) };
        let (mut size, mut next_key_hash) = (None, None);
        for descriptor in vbmeta.descriptors() {
            match descriptor? {
                Descriptor::Hash(hash) if hash.partition == name.as_bytes() => {
                    demand!(
                        hash.matches(body),
                        DigestMismatch,
                        "it does not match its signed digest"
                    );
                    size = Some(hash.image_size as usize);
                }
                Descriptor::Property(it) if it.key == property.as_bytes() => {
                    next_key_hash = it.value.try_into().ok()
                }
                _ => {}
            }
        }
        let (program, rest) =
            body.split_at(size.ok_or_else(|| fault!(BadVbmeta, "its header is another stage's"))?);
        let next_key_hash =
            next_key_hash.ok_or_else(|| fault!(BadVbmeta, "its header has no {property}"))?;
        Ok(Self { name, key, index, lifecycle, program, next_key_hash, rest })
    }

    /// The stage's DICE inputs. A change to how they are computed would make every guest lose its
    /// sealed data.
    pub fn measure(&self) -> Stage {
        let mode = if self.lifecycle == Lifecycle::Locked { Mode::Normal } else { Mode::Debug };
        let mut stage = Stage::new(self.name, self.index, mode);
        stage.code = Stage::digest(self.program);
        stage.authority = Stage::digest(self.key.as_bytes());
        stage
    }
}
