//! The slot: the settings inside pvmfw.bin, such as the trusted key. It has nothing to do with the
//! two boot slots of an A/B device. The settings sit in the binary so that the config data stays
//! Android's, and so that whoever vouches for the firmware vouches for them.

mod layout;
mod minimums;
mod retired;

use core::mem::offset_of;

use zerocopy::{FromZeros, IntoBytes};

use self::layout::{BODY_OFFSET, Body, BodyV1, BodyV2, Head};
pub use self::minimums::NamedMinimums;
pub use self::retired::RetiredKey;
use crate::Platform;
use crate::guest::MAX_NAME_SIZE;

const HAS_RKP_INDEX: u32 = 1;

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
    #[error("the image ends within its slot")]
    CutShort,
    #[error("this older firmware has a slot of version 1, which cannot hold {0}")]
    Lacks(&'static str),
    #[error("a slot holds at most {} retired keys", Slot::MAX_RETIRED_KEYS)]
    TooManyRetiredKeys,
    #[error(
        "a slot has {} bytes for minimum rollback indexes by name, and each takes 10 and its name",
        minimums::ROOM
    )]
    TooManyMinimums,
    #[error("a minimum rollback index needs a name of 1 to {MAX_NAME_SIZE} bytes of UTF-8")]
    MinimumName,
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
    /// The firmware verifies guests that are signed with ML-DSA.
    MlDsa = 32,
    /// The firmware measures a guest's salts, enforces its memory, and tells it its kind of sealing.
    MeasuredSalts = 64,
}

/// The platform, the keys and the rollback settings of one image.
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
    /// No guest boots with a lower rollback index than the minimum for its name.
    pub named_minimums: NamedMinimums<'a>,
    /// The keys that have signed guests before [`key`](Self::key).
    pub retired_keys: &'a [RetiredKey],
}

impl<'a> Slot<'a> {
    /// Where the slot starts in the image, behind the first instruction.
    pub const OFFSET: usize = 8;
    /// The size in bytes of a slot of the latest version.
    pub const SIZE: usize = size_of::<Head>() + size_of::<BodyV2>();
    /// The slot's first eight bytes, as a little-endian number.
    pub const MAGIC: u64 = u64::from_le_bytes(*b"PVMFSLOT");
    /// The latest version of the slot's layout. Every earlier one is read and written too.
    pub const VERSION: u32 = 2;
    /// Where the word of [`Feature`]s is in the image.
    #[doc(hidden)]
    pub const FEATURES_OFFSET: usize = Self::OFFSET + offset_of!(Head, features);
    /// That word in an image of this version.
    #[doc(hidden)]
    pub const FEATURES: u32 = Feature::Console as u32
        | Feature::PanicArgument as u32
        | Feature::MixedEntropy as u32
        | Feature::ReservedImage as u32
        | Feature::LaterProfiles as u32
        | Feature::MlDsa as u32
        | Feature::MeasuredSalts as u32;
    /// The most retired keys that a slot holds.
    pub const MAX_RETIRED_KEYS: usize = 8;

    /// A slot with no rollback settings and no retired key.
    pub fn new(platform: Platform, key: &'a [u8]) -> Self {
        Self {
            platform,
            key,
            min_rollback_index: 0,
            rkp_rollback_index: None,
            named_minimums: NamedMinimums::default(),
            retired_keys: &[],
        }
    }

    /// Reads the slot of an image, packed or not.
    pub fn read(image: &'a [u8]) -> Result<Self, SlotError> {
        let (head, body) = layout::find(image)?;
        let (key, retired_keys, minimums) = match body {
            Body::V1(key) => (&key[..], Some(&[][..]), Some(&[][..])),
            Body::V2(body) => (
                &body.key[..],
                body.retired.get(..body.retired_count.get() as usize),
                body.minimums.get(..body.minimums_size.get() as usize),
            ),
        };
        let number = head.platform.get();
        Ok(Self {
            platform: *Platform::ALL.get(number as usize).ok_or(SlotError::Platform(number))?,
            key: key.get(..head.key_size.get() as usize).ok_or(SlotError::KeySize)?,
            min_rollback_index: head.min_rollback_index.get(),
            rkp_rollback_index: (head.flags.get() & HAS_RKP_INDEX != 0)
                .then(|| head.rkp_rollback_index.get()),
            named_minimums: NamedMinimums::parse(minimums.ok_or(SlotError::TooManyMinimums)?)?,
            retired_keys: retired_keys.ok_or(SlotError::TooManyRetiredKeys)?,
        })
    }

    /// The version of the slot in an image.
    pub fn version(image: &[u8]) -> Result<u32, SlotError> {
        Ok(layout::find(image)?.0.version.get())
    }

    /// The size of pvmfw.bin within an image, without padding or config data.
    pub fn binary_size(image: &[u8]) -> Result<u32, SlotError> {
        Ok(layout::find(image)?.0.binary_size.get())
    }

    /// Whether the firmware in `image` has this feature.
    pub fn has_feature(image: &[u8], feature: Feature) -> Result<bool, SlotError> {
        Ok(layout::find(image)?.0.features.get() & feature as u32 != 0)
    }

    /// Replaces every setting in the slot of `image`, which keeps its version. If that version
    /// lacks one of the settings, this fails and changes nothing.
    pub fn write(&self, image: &mut [u8]) -> Result<(), SlotError> {
        let (old, body) = layout::find(image)?;
        let head = Head {
            platform: (self.platform as u32).into(),
            flags: self.rkp_rollback_index.map_or(0, |_| HAS_RKP_INDEX).into(),
            min_rollback_index: self.min_rollback_index.into(),
            rkp_rollback_index: self.rkp_rollback_index.unwrap_or(0).into(),
            key_size: (self.key.len() as u32).into(),
            ..*old
        };
        match body {
            Body::V1(_) => put(image, BODY_OFFSET, self.body_v1()?.as_bytes()),
            Body::V2(_) => put(image, BODY_OFFSET, self.body_v2()?.as_bytes()),
        }?;
        put(image, Self::OFFSET, head.as_bytes())
    }

    fn body_v1(&self) -> Result<BodyV1, SlotError> {
        if !self.retired_keys.is_empty() {
            return Err(SlotError::Lacks("retired keys"));
        }
        if self.named_minimums != NamedMinimums::default() {
            return Err(SlotError::Lacks("minimum rollback indexes by name"));
        }
        padded(self.key).ok_or(SlotError::KeySize)
    }

    fn body_v2(&self) -> Result<BodyV2, SlotError> {
        let minimums = self.named_minimums.as_bytes();
        Ok(BodyV2 {
            key: padded(self.key).ok_or(SlotError::KeySize)?,
            retired_count: (self.retired_keys.len() as u32).into(),
            retired: padded(self.retired_keys).ok_or(SlotError::TooManyRetiredKeys)?,
            minimums_size: (minimums.len() as u32).into(),
            minimums: padded(minimums).ok_or(SlotError::TooManyMinimums)?,
        })
    }
}

/// `items` with zeroes behind them, if they fit.
fn padded<T: Copy + FromZeros, const N: usize>(items: &[T]) -> Option<[T; N]> {
    let mut room = [T::new_zeroed(); N];
    room.get_mut(..items.len())?.copy_from_slice(items);
    Some(room)
}

fn put(image: &mut [u8], offset: usize, bytes: &[u8]) -> Result<(), SlotError> {
    let place = image.get_mut(offset..).unwrap_or_default();
    bytes.write_to_prefix(place).or(Err(SlotError::CutShort))
}
