//! What there is to warn of in a boot that succeeds.

use anyhow::{Context, Result};
use config_header::Config;
use dtbo_apply::Tree;
use pvmfw_core::{Machine, Plan, Step};

use super::host::claims;
use super::steps::Seen;
use crate::hazards::{INITRD_HEAD, SignedFacts, image, secrets};

/// `binary` is the image's own firmware, which may be older than the logic that made `plan`.
pub fn print(seen: &Seen<'_>, binary: &[u8], plan: &Plan<'_>) -> Result<()> {
    let [kernel, initrd] = claims(&Tree::parse(&seen.host.tree)?);
    let guest = SignedFacts::read(seen.model.memory(kernel.context("there is no kernel")?)?)?;
    if !plan.debuggable {
        let head = initrd.map(|it| it.start..it.end.min(it.start + INITRD_HEAD as u64));
        guest.warn_of_ways_in(head.map(|range| seen.model.memory(range)).transpose()?);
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
