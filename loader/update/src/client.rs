//! Applying an update. Nothing is written before all of the package has been verified.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use avb::PublicKey;
use fast_sha2::{Digest, Sha256};
use loader_core::board::Board;
use loader_core::disk::{Drive, Source};
use loader_core::early::Bootloader;
use loader_core::misc::{BootSlot, BootSlots};
use loader_core::{Cause, demand};

use crate::download::{self, STAGED};
use crate::http::Http;
use crate::package::{BOOTLOADER, Package};
use crate::preview::Preview;
use crate::zip::Payload;
use crate::{KEY_PROPERTY, cause_of, slot};

/// The default for the least charge without a charger, in percent.
pub const MIN_BATTERY: u8 = 20;

/// The default for the time in which a server must send each 64 KiB of a download.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// The state of a battery.
#[derive(Clone, Copy, Debug)]
pub struct Battery {
    /// The charge, in percent.
    pub percent: u8,
    /// Whether a charger is there.
    pub is_charging: bool,
}

/// The update client, with what it needs to know of the device.
pub struct Client<'a> {
    /// The device's fuses and secure element, which are only read.
    pub board: &'a dyn Board,
    /// The slot whose system runs. There is none on a host, and none in recovery.
    pub running: Option<BootSlot>,
    /// The device's battery, if it has one.
    pub battery: Option<Battery>,
    /// The least charge without a charger.
    pub min_battery: u8,
    /// The folder for a download.
    pub staging: &'a Path,
    /// A function that prints one line of progress.
    pub log: &'a dyn Fn(&str),
}

impl Client<'_> {
    /// Applies the package at a path or an `http://` URL. Returns the slot that now boots next.
    pub fn apply(&self, drive: &mut Drive<'_>, location: &Path) -> Result<BootSlot> {
        self.apply_with_timeout(drive, location, TIMEOUT)
    }

    /// Like [`apply`](Self::apply), with another time than [`TIMEOUT`] for each 64 KiB of a
    /// download.
    pub fn apply_with_timeout(
        &self,
        drive: &mut Drive<'_>,
        location: &Path,
        timeout: Duration,
    ) -> Result<BootSlot> {
        if let Some(Battery { percent, is_charging: false }) = self.battery {
            demand!(
                percent >= self.min_battery,
                LowBattery,
                "the battery is at {percent}%; charge it to {}%, or connect a charger",
                self.min_battery
            );
        }
        let target = self.choose_target(&BootSlots::read(drive)?)?;
        let (key, min_index) = self.update_key(drive, target.other()).map_err(|error| {
            let cause = cause_of(&error).filter(|it| it.is_io()).unwrap_or(Cause::NoUpdateKey);
            error.context(loader_core::Error::new(
                cause,
                "the device has no verified key for updates",
            ))
        })?;
        let accepted = self.fetch_and_verify(
            drive,
            target,
            location,
            PublicKey::parse(&key)?,
            min_index,
            timeout,
        );
        let (package, mut file) =
            accepted.with_context(|| format!("package {}", location.display()))?;

        for image in package.images.iter().filter(|it| it.has_postinstall) {
            (self.log)(&format!("the optional program to run after {} is skipped", image.name));
        }
        (self.log)(&format!("the package is verified; writing slot {target}"));
        self.install(drive, target, &package, &mut file)
            .with_context(|| format!("slot {target} is left unbootable"))?;
        BootSlots::edit(drive, |slots| slots.activate(target))?;
        let _ = fs::remove_file(self.staging.join(STAGED));
        Ok(target)
    }

    /// Chooses the slot to overwrite. The slot that is kept must be one that is known to work,
    /// unless neither is.
    fn choose_target(&self, slots: &BootSlots) -> Result<BootSlot> {
        let current = self.running.unwrap_or(slots.current());
        let state = slots.get(current);
        if self.running.is_none() && !state.is_bootable() {
            return Ok(current);
        }
        // A slot that cannot be read stays on trial, and must not keep recovery from replacing a
        // dead one.
        let is_rescue = self.running.is_none() && !slots.get(current.other()).is_bootable();
        demand!(
            state.is_successful || is_rescue,
            SlotOnTrial,
            "slot {current} is still on trial; mark it successful first"
        );
        Ok(current.other())
    }

    /// The key that must sign an update, and the lowest rollback index that it may have. Both come
    /// from the vbmeta of the `kept` slot. If that does not verify, the key is recovery's and the
    /// index is 0.
    fn update_key(&self, drive: &mut Drive<'_>, kept: BootSlot) -> Result<(Vec<u8>, u64)> {
        let key_hash = Bootloader::find(drive, [kept, kept.other()], self.board)?.key_hash;
        let (min_index, metadata) =
            match slot::metadata(drive, self.board, key_hash, "vbmeta", kept.suffix()) {
                Ok(metadata) => (metadata.images()[0].index, metadata),
                // The running slot has verified, so a failed read of it must not lower the least
                // index.
                Err(error) if self.running.is_some() && is_io(&error) => return Err(error),
                Err(_) => (0, slot::metadata(drive, self.board, key_hash, "recovery", "")?),
            };
        Ok((
            metadata
                .property_in(KEY_PROPERTY, |name| name == metadata.images()[0].name())
                .with_context(|| {
                    format!("it was signed without an ota.pem, so it has no {KEY_PROPERTY}")
                })?
                .into(),
            min_index,
        ))
    }

    /// Opens or downloads the package, and verifies all of it, without writing to the disk.
    fn fetch_and_verify(
        &self,
        drive: &mut Drive<'_>,
        target: BootSlot,
        location: &Path,
        key: PublicKey<'_>,
        min_index: u64,
        timeout: Duration,
    ) -> Result<(Package, Payload<File>)> {
        let check_room = |package: Package| {
            for image in &package.images {
                let (name, size) = (&image.name, image.size);
                let Ok(room) = drive.size(&format!("{name}{}", target.suffix())) else {
                    refuse!(
                        UnsupportedPackage,
                        "its {name:?} is no partition of a slot on this disk"
                    );
                };
                demand!(
                    size <= room,
                    NoSpace,
                    "insufficient space: its {name} has {size} bytes, and the partition {room}"
                );
            }
            anyhow::Ok(package)
        };
        let (package, mut file) =
            match location.to_str().and_then(|it| Some((it, it.split_once("://")?.0))) {
                Some((url, "http")) => {
                    let mut http = Payload::find(Http::new(url, timeout, self.log))?;
                    let package = check_room(Package::open(&mut http, key)?)?;
                    let file = download::stage(&package, &mut http, self.staging, self.log)?;
                    (package, Payload::find(file)?)
                }
                Some((_, scheme)) if !location.exists() => {
                    bail!("{scheme}:// is not supported; give a file, or an http:// URL")
                }
                _ => {
                    let mut file = Payload::find(File::open(location)?)?;
                    (check_room(Package::open(&mut file, key)?)?, file)
                }
            };
        package.verify(&mut file, key)?;
        let mut preview =
            Preview { package: &package, source: &mut file, drive, kept: target.other() };
        let index = slot::verify(&mut preview, self.board, "")?;
        // The stored indexes rise only at the next boot.
        demand!(
            index >= min_index,
            RolledBack,
            "its rollback index {index} is below the running system's {min_index}"
        );
        Ok((package, file))
    }

    /// Writes the package to `target`, and verifies what the disk then holds. The slot has no
    /// vbmeta from the first write to the last, so it cannot boot half written, even if the slot
    /// metadata is lost.
    fn install(
        &self,
        drive: &mut Drive<'_>,
        target: BootSlot,
        package: &Package,
        file: &mut Payload<File>,
    ) -> Result<()> {
        let partition = |name: &str| format!("{name}{}", target.suffix());
        BootSlots::edit(drive, |slots| slots.mark_unbootable(target))?;
        drive.write(&partition("vbmeta"), 0, &[0; 256])?;
        if package.image(BOOTLOADER).is_none() {
            let kept =
                Bootloader::read(drive, &format!("{BOOTLOADER}{}", target.other().suffix()))?;
            let size = Bootloader::verify(&kept, self.board)?.size();
            drive.flush()?;
            drive.write(&partition(BOOTLOADER), 0, &kept[..size])?;
        }
        let mut images: Vec<_> = package.images.iter().collect();
        images.sort_by_key(|image| image.name == "vbmeta");
        for image in images {
            let name = partition(&image.name);
            drive.flush()?;
            for chunk in &image.chunks {
                drive.write(&name, chunk.place.start, &chunk.unpack(file)?)?;
            }
            drive.place_footer(&name, image.size)?;
        }

        drive.flush_and_forget()?;
        for image in &package.images {
            let (name, mut hash) = (partition(&image.name), Sha256::new());
            slot::stream(drive, &name, image.size, &mut |piece| hash.update(piece))?;
            demand!(
                hash.finalize()[..] == image.sha256,
                WriteLost,
                "{name} does not read back as it was written"
            );
        }
        slot::verify(drive, self.board, target.suffix()).map(drop)
    }
}

fn is_io(error: &anyhow::Error) -> bool {
    cause_of(error).is_some_and(Cause::is_io)
}

/// Ends the trial of the slot that runs, or on a host of the one that was started last.
pub fn mark_successful(drive: &mut Drive<'_>, running: Option<BootSlot>) -> Result<BootSlot> {
    let slots = BootSlots::read(drive)?;
    let slot = running.unwrap_or(slots.current());
    let state = slots.get(slot);
    demand!(
        state.priority > 0 && !state.is_corrupted,
        SlotNotProven,
        "slot {slot} has failed, so it cannot be successful"
    );
    let waiting = slots.active().filter(|&it| it != slot && !slots.get(it).is_successful);
    if let (Some(waiting), None, true) = (waiting, running, state.is_successful) {
        refuse!(SlotNotProven, "slot {waiting} has not booted yet");
    }
    BootSlots::edit(drive, |slots| slots.mark_successful(slot))?;
    Ok(slot)
}

impl std::fmt::Debug for Client<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("running", &self.running).finish_non_exhaustive()
    }
}
