//! pvmfw.bin, alone or inside its partition, and the key that guests are to be signed with.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use avb::PublicKey;
use files::content::{Content, Family};
use files::signed::Signed;
use files::{IMAGE, Want, key};
use pvmfw_core::{Feature, Slot, SlotError};
use terminal::{Code, Concerns, text};
use zeroize::Zeroizing;

use crate::android::{BOOT_MAGIC, Boot};
use crate::linux::Banner;

/// Reads pvmfw.bin or a packed image, ours or another's, from its own file or from its partition.
pub fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let file = IMAGE.or_partition(path).read_secret(path);
    let file = file.map_err(|error| IMAGE.explain(path, Want::Firmware, error))?;
    let inside = || {
        let binary = unwrap(&file)?;
        IMAGE.check_size(binary.len() as u64)?;
        anyhow::Ok(Zeroizing::new(binary.into()))
    };
    inside().with_context(|| IMAGE.describe(path))
}

/// The firmware in `file`, which may be its partition. Refuses what is known to be something else.
pub fn unwrap(file: &[u8]) -> Result<&[u8]> {
    if !file.starts_with(BOOT_MAGIC) {
        let content = Content::of(file);
        match Want::Firmware.mismatch(&content) {
            // Another's firmware may have the header of an Image.
            Some(why) if content.family == Family::Kernel && Banner::find(file).is_none() => {
                warning!(UnusualInput, "unless the firmware only has a kernel's header, {why}");
            }
            Some(why) => bail!(why),
            None => {}
        }
        return Ok(file);
    }
    let binary = Boot::parse(file).context("as a boot image")?.kernel;
    Want::Firmware.demand(&Content::of(binary)).context("the kernel of this boot image")?;
    Ok(binary)
}

/// Refuses a firmware of ours that lacks one of today's protections. This feature is the latest.
pub fn check_age(binary: &[u8], found: &mut Concerns) -> Result<()> {
    if !Slot::has_feature(binary, Feature::MeasuredSalts)? {
        found.danger(
            Code::OldFirmware,
            "the image has an older firmware, which leaves the host ways in that today's has \
             closed; pack it again without --firmware, or make a device's partition again with \
             `pvmfw-tool firmware --partition-image`. That changes no guest's sealing secret",
        );
    }
    Ok(())
}

/// Reads the key that guests are signed with: from a key's file, from a guest that it signed, or
/// from a firmware of ours that trusts it.
pub fn read_guest_key(path: &Path) -> Result<Vec<u8>> {
    let key = read_former_key(path)?;
    key::refuse_published(&key).map(|()| key)
}

/// Like [`read_guest_key`], for a key that is no longer trusted, and so may be a published one.
pub fn read_former_key(path: &Path) -> Result<Vec<u8>> {
    key::read_public_or(path, |file| {
        let binary = Boot::parse(file).map_or(file, |boot| boot.kernel);
        let slot = match Slot::read(binary) {
            Err(SlotError::Missing) => return refuse_partition(file).map(|()| None),
            slot => slot?,
        };
        ensure!(!slot.key.is_empty(), "it is a firmware that trusts no key yet");
        note!(
            "{} is a firmware that trusts key {}; that key is used, and none of its other settings",
            path.display(),
            PublicKey::parse(slot.key)?.id()
        );
        Ok(Some(slot.key.into()))
    })
}

/// Refuses a signed image that is no guest, since a device's key has signed it and not the guests'.
fn refuse_partition(file: &[u8]) -> Result<()> {
    let Some(signed) = Signed::find(file)? else { return Ok(()) };
    let what = match signed.descriptor().map(|it| it.partition) {
        Some(b"boot") if Content::of(file).family != Family::BootImage => return Ok(()),
        Some(name) => format!("the signed partition {}", text(name)),
        None => "a signed partition".into(),
    };
    bail!(
        "it is {what}, not a guest, so its signer need not be the guests'; give the guests' key, \
         or a guest that it signed, such as Android's microdroid_kernel"
    )
}
