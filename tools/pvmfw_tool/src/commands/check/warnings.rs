//! What there is to warn of in a boot that succeeds.

use anyhow::{Context, Result};
use config_header::Config;
use dtbo_apply::Tree;
use pvmfw_core::{Machine, Plan, Step};

use super::host::claims;
use super::steps::Seen;
use crate::hazards::{INITRD_HEAD, SignedFacts, image, initramfs, secrets};

/// `binary` is the image's own firmware, which may be older than the logic that made `plan`.
pub fn print(seen: &Seen<'_>, binary: &[u8], plan: &Plan<'_>) -> Result<()> {
    let (kernel, initrd) = guest_files(seen)?;
    let guest = SignedFacts::read(kernel)?;
    if !plan.debuggable {
        guest.warn_of_ways_in(initrd);
        image::warn_of_old_firmware(binary, &guest)?;
    }
    let config = Config::parse(seen.config)?;
    for step in seen.model.passed.borrow().iter() {
        if let Step::Rollback(protection) = *step {
            secrets::warn_of_protection(&guest, protection, &config);
        }
    }
    secrets::warn_of_blobs(&guest, plan.debuggable, seen.slot, &config);
    Ok(())
}

/// The kernel, and as much of the initrd as the warnings need.
pub fn guest_files<'a>(seen: &Seen<'a>) -> Result<(&'a [u8], Option<&'a [u8]>)> {
    let [kernel, initrd] = claims(&Tree::parse(&seen.host.tree)?);
    let kernel = seen.model.memory(kernel.context("there is no kernel")?)?;
    let Some(initrd) = initrd else { return Ok((kernel, None)) };
    let first =
        |size: usize| seen.model.memory(initrd.start..initrd.end.min(initrd.start + size as u64));
    Ok((kernel, Some(first(initramfs::bytes_needed(first(INITRD_HEAD)?))?)))
}
