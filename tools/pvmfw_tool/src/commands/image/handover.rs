//! Whether a firmware can add a guest to the handover that it is packed with, and hand it over.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use bcc_handover::{Certificate, Handover, Mode, Stage};
use config_header::{Config, Entry, ReservedBlob};
use linker::{GUEST_PAGES, PAGE_SIZE};
use pvmfw_core::{Feature, Slot};

/// The last version of Android's profile that a firmware without [`Feature::LaterProfiles`] takes.
const OLD_LIMIT: u32 = 16;
/// The last version whose rules a guest's certificate is known to meet.
const LAST_KNOWN: u32 = 18;

/// Refuses a valid handover under which the firmware in `binary` would boot no guest.
pub fn check(handover: &[u8], binary: &[u8]) -> Result<()> {
    let handover = Handover::verify(handover)?;
    // No guest has a smaller certificate than this stage.
    let smallest = Stage::new("x", 0, Mode::Normal);
    handover.derive(&smallest).context("the handover has no room for a guest's certificate")?;

    let last = handover.certificates().last();
    let Some(version) = last.and_then(Certificate::profile_version) else { return Ok(()) };
    ensure!(
        version <= OLD_LIMIT || Slot::has_feature(binary, Feature::LaterProfiles)?,
        "the handover's chain ends in the profile android.{version}, and this older firmware would \
         refuse every guest; leave out --firmware to get the built-in one"
    );
    if version > LAST_KNOWN {
        warning!(
            Unchecked,
            "the handover's chain ends in the profile android.{version}, so each guest's \
             certificate will name it too. The rules are known only up to android.{LAST_KNOWN}, \
             and a verifier may reject that certificate"
        );
    }
    Ok(())
}

/// Refuses reserved blobs that the firmware could not place behind the handover of their guest,
/// whatever that guest's page size.
pub fn check_pages(config: &Config<'_>) -> Result<()> {
    let blobs = config.get(Entry::ReservedMemory).map(ReservedBlob::read_all).transpose()?;
    let (blobs, parent) = (blobs.unwrap_or_default(), Handover::verify(config.handover())?);
    for name in blobs.iter().map(|blob| blob.name).collect::<BTreeSet<_>>() {
        let sizes = blobs.iter().filter(|it| it.name == name).map(|it| it.bytes.len() as u64);
        let page = sizes.clone().fold(PAGE_SIZE, u64::max).next_power_of_two();
        let handover = parent.derive(&Stage::new(name, 0, Mode::Normal))?.len() as u64;
        let room = ((GUEST_PAGES.end - GUEST_PAGES.start) / page) - handover.div_ceil(page);
        let count = sizes.count() as u64;
        ensure!(
            count <= room,
            "{name} has {count} reserved blobs, and in pages of {} KiB there is room for {room}",
            page >> 10
        );
    }
    Ok(())
}
