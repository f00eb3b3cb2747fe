//! The bytes of each version of the slot. In an image the code starts right behind the slot, so no
//! version ever changes its size: writing it would destroy code.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{RetiredKey, Slot, SlotError, minimums};

const _: () = assert!(size_of::<Head>() + size_of::<BodyV1>() == 2104);
const _: () = assert!(size_of::<Head>() + size_of::<BodyV2>() == 7836);

/// Where the body starts in the image.
pub(super) const BODY_OFFSET: usize = Slot::OFFSET + size_of::<Head>();

/// The start of every version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Head {
    pub magic: U64,
    pub version: U32,
    pub binary_size: U32,
    pub platform: U32,
    pub flags: U32,
    pub min_rollback_index: U64,
    pub rkp_rollback_index: U64,
    pub key_size: U32,
    /// The [`Feature`](super::Feature)s of the image's code. The build sets them, and no setting
    /// changes them.
    pub features: U32,
}

/// The key, with room for RSA-8192. In every version the key is in one piece and under no checksum,
/// so that release signing can swap it in place.
pub(super) type BodyV1 = [u8; 2056];

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct BodyV2 {
    /// It has room for ML-DSA-87.
    pub key: [u8; 2596],
    pub retired_count: U32,
    pub retired: [RetiredKey; Slot::MAX_RETIRED_KEYS],
    pub minimums_size: U32,
    pub minimums: [u8; minimums::ROOM],
}

pub(super) enum Body<'a> {
    V1(&'a BodyV1),
    V2(&'a BodyV2),
}

/// Finds the slot in `image`.
pub(super) fn find(image: &[u8]) -> Result<(&Head, Body<'_>), SlotError> {
    let slot = image.get(Slot::OFFSET..).unwrap_or_default();
    let (head, rest) = Head::ref_from_prefix(slot).or(Err(SlotError::Missing))?;
    let smallest = rest.first_chunk().filter(|_| head.magic == Slot::MAGIC);
    let body = match (smallest.ok_or(SlotError::Missing)?, head.version.get()) {
        (body, 1) => Body::V1(body),
        (_, 2) => Body::V2(BodyV2::ref_from_prefix(rest).or(Err(SlotError::CutShort))?.0),
        (_, version) => return Err(SlotError::Version(version)),
    };
    Ok((head, body))
}
