//! Whether a firmware can add a guest to the handover that it is packed with.

use anyhow::{Context, Result, ensure};
use bcc_handover::{Certificate, Handover, Mode, Stage};
use pvmfw_core::{Feature, Slot};

/// The last version of Android's profile that a firmware without [`Feature::LaterProfiles`] takes.
const OLD_LIMIT: u32 = 16;
/// The last version whose rules a guest's certificate is known to meet.
const LAST_KNOWN: u32 = 18;

/// Refuses a valid handover under which the firmware in `binary` would boot no guest.
pub fn check(handover: &[u8], binary: &[u8]) -> Result<()> {
    let handover = Handover::verify(handover)?;
    // No guest has a smaller certificate than this stage.
    let smallest = Stage::new("", 0, Mode::Normal);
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
            "the handover's chain ends in the profile android.{version}, so each guest's \
             certificate will name it too. The rules are known only up to android.{LAST_KNOWN}, \
             and a verifier may reject that certificate"
        );
    }
    Ok(())
}
