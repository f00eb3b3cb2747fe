//! The pages of the firmware's memory that pass to the guest: its handover, then each reserved blob
//! of the config data that carries the guest's name.

use alloc::vec::Vec;

use config_header::ReservedBlob;

use crate::guest::VerifiedGuest;
use crate::region::Region;
use crate::{Cause, Refusal};

/// Pages of the guest's page size, one after the other from the start of the firmware's scratch
/// memory.
pub(crate) struct Pages<'a> {
    pub handover: Region,
    pub blobs: Vec<(Region, ReservedBlob<'a>)>,
}

impl<'a> Pages<'a> {
    pub fn place(
        handover_size: usize,
        blobs: &[ReservedBlob<'a>],
        guest: &VerifiedGuest<'_>,
    ) -> Result<Self, Refusal> {
        let (name, page_size) =
            (guest.contents.properties.name, guest.contents.properties.page_size);
        let mut next = linker::GUEST_PAGES.start;
        let mut take = |size: usize| {
            let pages = Region::new(next, (size as u64).checked_next_multiple_of(page_size)?)?;
            next = pages.end();
            (next <= linker::GUEST_PAGES.end && pages.is_aligned(page_size)).then_some(pages)
        };
        let handover = take(handover_size).ok_or_else(|| {
            refusal!(
                InvalidPayload,
                Cause::Misaligned,
                "the handover cannot be placed in {page_size}-byte pages"
            )
        })?;

        let mut placed = Self { handover, blobs: Vec::new() };
        for &blob in blobs.iter().filter(|blob| Some(blob.name) == name) {
            let bad = |why| {
                refusal!(
                    InvalidConfigData,
                    Cause::ConfigTooLarge,
                    "config data: a reserved blob {why}"
                )
            };
            if blob.bytes.len() as u64 > page_size {
                return Err(bad("is larger than the guest's page"));
            }
            let page = take(blob.bytes.len()).ok_or_else(|| bad("has no page left for it"))?;
            placed.blobs.push((page, blob));
        }
        Ok(placed)
    }
}
