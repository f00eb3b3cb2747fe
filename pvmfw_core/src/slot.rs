//! The slot: the settings inside pvmfw.bin, such as the trusted key. It has nothing to do with the
//! two boot slots of an A/B device. The settings sit in the binary so that the config data stays
//! Android's, and so that whoever vouches for the firmware vouches for them.

use core::mem::offset_of;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::Platform;

const HAS_RKP_INDEX: u32 = 1;

/// The room for the key, which holds RSA-8192. It must not grow with the keys that `avb` knows: in
/// every released image the code starts right behind the slot, and [`Slot::write`] would write over
/// it. A larger key needs a new version of the slot.
const KEY_ROOM: usize = 2056;
const _: () = assert!(size_of::<Layout>() == 2104, "version 1 of the slot has this size for ever");

/// The bytes of a slot of version 1.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    magic: U64,
    version: U32,
    binary_size: U32,
    platform: U32,
    flags: U32,
    min_rollback_index: U64,
    rkp_rollback_index: U64,
    key_size: U32,
    /// The [`Feature`]s of the image's code. The build sets them, and no setting changes them.
    features: U32,
    /// In one piece and under no checksum, so that release signing can swap it in place.
    key: [u8; KEY_ROOM],
}

/// Why an image's slot cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum SlotError {
    #[error("this is not a pvmfw image: it has no slot")]
    Missing,
    #[error("the slot has version {0}, which is not supported")]
    Version(u32),
    #[error("the slot names platform {0}, which is unknown")]
    Platform(u32),
    #[error("the slot's key is too large")]
    KeySize,
}

/// A protection or an ability that the firmware in an older image lacks. The numbers are bits in
/// the slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// The firmware honours a guest's [`Console`](crate::Console).
    Console = 1,
    /// The firmware gives `panic=-1` to a guest that is not debuggable.
    PanicArgument = 2,
    /// The firmware mixes the loader's secret and the guest's measurements into all entropy.
    MixedEntropy = 4,
    /// The firmware reserves the image's pages where the host counts them as the guest's RAM.
    ReservedImage = 8,
    /// The firmware extends a chain that ends in a later profile than `android.16`.
    LaterProfiles = 16,
}

/// The platform, the trusted key and the rollback settings of one image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot<'a> {
    /// The VMM that the image is for.
    pub platform: Platform,
    /// The key that guests are signed with, in AVB's format. As built it is empty.
    pub key: &'a [u8],
    /// No guest with a lower rollback index boots.
    pub min_rollback_index: u64,
    /// The rollback index of the remote key provisioning VM. Without one, that VM is refused.
    pub rkp_rollback_index: Option<u64>,
}

impl<'a> Slot<'a> {
    /// Where the slot starts in the image, behind the first instruction.
    pub const OFFSET: usize = 8;
    /// The size of the slot in bytes.
    pub const SIZE: usize = size_of::<Layout>();
    /// The slot's first eight bytes, as a little-endian number.
    pub const MAGIC: u64 = u64::from_le_bytes(*b"PVMFSLOT");
    /// The version of the slot's layout.
    pub const VERSION: u32 = 1;
    /// Where the word of [`Feature`]s is in the image.
    #[doc(hidden)]
    pub const FEATURES_OFFSET: usize = Self::OFFSET + offset_of!(Layout, features);
    /// That word in an image of this version.
    #[doc(hidden)]
    pub const FEATURES: u32 = Feature::Console as u32
        | Feature::PanicArgument as u32
        | Feature::MixedEntropy as u32
        | Feature::ReservedImage as u32
        | Feature::LaterProfiles as u32;

    /// A slot with no rollback settings.
    pub fn new(platform: Platform, key: &'a [u8]) -> Self {
        Self { platform, key, min_rollback_index: 0, rkp_rollback_index: None }
    }

    /// Reads the slot of an image, packed or not.
    pub fn read(image: &'a [u8]) -> Result<Self, SlotError> {
        let layout = layout(image)?;
        let number = layout.platform.get();
        Ok(Self {
            platform: *Platform::ALL.get(number as usize).ok_or(SlotError::Platform(number))?,
            key: layout.key.get(..layout.key_size.get() as usize).ok_or(SlotError::KeySize)?,
            min_rollback_index: layout.min_rollback_index.get(),
            rkp_rollback_index: (layout.flags.get() & HAS_RKP_INDEX != 0)
                .then(|| layout.rkp_rollback_index.get()),
        })
    }

    /// The size of pvmfw.bin within an image, without padding or config data.
    pub fn binary_size(image: &[u8]) -> Result<u32, SlotError> {
        Ok(layout(image)?.binary_size.get())
    }

    /// Whether the firmware in `image` has this feature.
    pub fn has_feature(image: &[u8], feature: Feature) -> Result<bool, SlotError> {
        Ok(layout(image)?.features.get() & feature as u32 != 0)
    }

    /// Replaces every setting in the slot of `image`.
    pub fn write(&self, image: &mut [u8]) -> Result<(), SlotError> {
        let mut key = [0; KEY_ROOM];
        key.get_mut(..self.key.len()).ok_or(SlotError::KeySize)?.copy_from_slice(self.key);
        let new = Layout {
            platform: (self.platform as u32).into(),
            flags: self.rkp_rollback_index.map_or(0, |_| HAS_RKP_INDEX).into(),
            min_rollback_index: self.min_rollback_index.into(),
            rkp_rollback_index: self.rkp_rollback_index.unwrap_or(0).into(),
            key_size: (self.key.len() as u32).into(),
            key,
            ..*layout(image)?
        };
        new.write_to_prefix(&mut image[Self::OFFSET..]).or(Err(SlotError::Missing))
    }
}

fn layout(image: &[u8]) -> Result<&Layout, SlotError> {
    match Layout::ref_from_prefix(image.get(Slot::OFFSET..).unwrap_or_default()) {
        Ok((layout, _)) if layout.magic == Slot::MAGIC => match layout.version.get() {
            Slot::VERSION => Ok(layout),
            version => Err(SlotError::Version(version)),
        },
        _ => Err(SlotError::Missing),
    }
}
