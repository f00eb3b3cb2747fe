//! The dangers in a boot that succeeds.

use anyhow::{Context, Result};
use config_header::Config;
use dtbo_apply::Tree;
use pvmfw_core::{Machine, Plan, Protection, Step};
use terminal::Concerns;

use super::host::claims;
use super::steps::Seen;
use crate::hazards::{INITRD_HEAD, SignedFacts, initramfs, secrets};

/// `binary` is the image's own firmware, which may be older than the logic that made `plan`.
pub fn check(seen: &Seen<'_>, binary: &[u8], plan: &Plan<'_>, found: &mut Concerns) -> Result<()> {
    let (kernel, initrd) = guest_files(seen)?;
    let (guest, config) = (SignedFacts::read(kernel)?, Config::parse(seen.config)?);
    if !plan.debuggable {
        guest.check_ways_in(initrd, false, found);
        file_formats::firmware::check_age(binary, found)?;
    }
    if seen.model.passed.borrow().contains(&Step::Rollback(Protection::Fixed)) {
        secrets::check_pinned(&guest, seen.slot.key, &config, found);
    }
    secrets::check_blobs(&guest, plan.debuggable, seen.slot, &config, found);
    Ok(())
}

/// The kernel, and as much of the initrd as the checks need.
pub fn guest_files<'a>(seen: &Seen<'a>) -> Result<(&'a [u8], Option<&'a [u8]>)> {
    let [kernel, initrd] = claims(&Tree::parse(&seen.host.tree)?);
    let kernel = seen.model.memory(kernel.context("there is no kernel")?)?;
    let Some(initrd) = initrd else { return Ok((kernel, None)) };
    let first =
        |size: usize| seen.model.memory(initrd.start..initrd.end.min(initrd.start + size as u64));
    Ok((kernel, Some(first(initramfs::bytes_needed(first(INITRD_HEAD)?))?)))
}
