//! Refuses a guest that verifies, and that a later step of every boot would still refuse.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use bcc_handover::MAX_SEALED_VERSION;
use file_formats::arm64::PAGE_SIZE_PROPERTY;
use files::KERNEL;
use files::content::{Content, Family};
use linker::{ADDRESS_LIMIT, GUEST_PAGES, RAM_START};
use pvmfw_core::arm64_image_size;

use crate::hazards::SignedFacts;

/// The least that a signature adds: a page for the vbmeta, and one for the footer.
const SMALLEST_SIGNATURE: u64 = 2 * linker::PAGE_SIZE;
const LARGEST_PAGE_KIB: u64 = 64;

/// Refuses a bare kernel that leaves no room for a signature, before it is read.
pub fn check_file(path: &Path) -> Result<()> {
    let is_bare = |it: Content| matches!(it.family, Family::Kernel | Family::Unknown);
    match path.metadata() {
        Ok(file) if Content::at(path).is_some_and(is_bare) => {
            check_size(file.len() + SMALLEST_SIGNATURE).with_context(|| KERNEL.describe(path))
        }
        _ => Ok(()),
    }
}

fn check_size(size: u64) -> Result<()> {
    KERNEL.check_size(size).context("with its signature").map(drop)
}

/// `signed` is the whole output, and `index` its rollback index as the firmware counts it.
pub fn check(signed: &[u8], guest: &SignedFacts<'_>, index: u64) -> Result<()> {
    check_size(signed.len() as u64)?;
    let (needed, most) = (arm64_image_size(signed).unwrap_or(0), ADDRESS_LIMIT - RAM_START);
    ensure!(
        needed < most,
        "the kernel's header asks for {needed} bytes of memory, and no guest can have more than \
         {} GiB",
        most >> 30
    );
    let largest = (GUEST_PAGES.end - GUEST_PAGES.start) >> 10;
    ensure!(
        guest.page_kib().is_some_and(|kib| kib.is_power_of_two() && kib <= largest),
        "{PAGE_SIZE_PROPERTY} must be a power of two up to {largest}, or the firmware cannot place \
         the guest's secrets"
    );
    if guest.page_kib() > Some(LARGEST_PAGE_KIB) {
        warning!(
            MayNotBoot,
            "arm64 has no page above {LARGEST_PAGE_KIB} KiB. crosvm aligns its bounce buffers to \
             no more, and the firmware refuses this guest there"
        );
    }
    ensure!(guest.name() != Some("desktop-trusty"), "the name desktop-trusty is reserved");
    if guest.is_updatable() {
        ensure!(guest.name().is_some(), "an updatable guest needs a --name");
        check_updatable(index)?;
    } else if index == 0 && guest.has_capability("trusty_security_vm") {
        warning!(
            MayNotBoot,
            "the capability trusty_security_vm needs a --rollback-index above 0, unless the image \
             pins this guest; the firmware refuses it otherwise"
        );
    }
    Ok(())
}

pub fn check_updatable(index: u64) -> Result<()> {
    ensure!(
        index <= MAX_SEALED_VERSION.into(),
        "an updatable guest's rollback index is at most {MAX_SEALED_VERSION}, since its secret is \
         hashed down from that version's; count security releases, not dates or builds"
    );
    Ok(())
}
