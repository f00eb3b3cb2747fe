//! `status`: shows a device's slots, lock state and rollback indexes.

use std::path::PathBuf;

use anyhow::Result;
use avb_storage::STORAGE_REGISTERS;
use loader_core::avb_ops::AvbOps;
use loader_core::bl2::{LOADED, OPTIONAL, RECOVERY};
use loader_core::board::{self, Board, Driver, Lifecycle, Lock};
use loader_core::disk::Drive;
use loader_core::early::STAGES;
use loader_core::factory_reset;
use loader_core::misc::{BootSlot, BootSlots, Request};
use loader_core::vbmeta::{Image, Metadata, Unchecked};
use serde_json::{Map, Value, json};
use terminal::outline;

use crate::device::Device;
use crate::release::{LOCATIONS, STATES};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-device status phone --json")]
pub struct Status {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Status {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let device = Device::open_read_only(&self.folder)?;
        let (chip, mut disk) = (&device.chip, device.disk(false)?);
        let mut drive = Drive::open(&mut disk)?;
        let slots = BootSlots::read(&mut drive)?;
        let describe = |slot: BootSlot| {
            let state = slots.get(slot);
            let facts = json!({
                "bootable": state.is_bootable(),
                "priority": state.priority,
                "tries": state.tries,
                "successful": state.is_successful,
                "corrupted": state.is_corrupted,
            });
            (slot.to_string(), facts)
        };
        let storage = board::storage(chip)?;
        let index = |(name, register)| Ok((name, storage.index(register)?.into()));
        let state = (chip.fuses()?.lifecycle, Lock::read(chip)?.is_unlocked);
        let state_name = STATES.iter().find(|it| it.1 == state).map(|it| it.0.to_owned());
        let indexes = registers(&mut drive, slots.ranked()[0]).into_iter().map(index);
        *facts = json!({
            "state": state_name.unwrap_or(state.0.to_string()),
            "unlocked": Driver::new(chip, [0; 32]).is_unlocked()?,
            "unlock_allowed": board::is_unlock_allowed(chip)?,
            "active_slot": slots.ranked()[0].to_string(),
            "next_boot": match Request::read(&mut drive)? {
                Request::Nothing if slots.active().is_some() => "system",
                Request::Bootloader => "fastboot",
                Request::Fastbootd => "fastbootd",
                _ => "recovery",
            },
            "factory_reset_pending": factory_reset::is_pending(&mut drive)?,
            "slots": Map::from_iter(BootSlot::ALL.map(describe)),
            "rollback_indexes": indexes.collect::<Result<Map<_, _>>>()?,
        });
        outline::print(facts)?;
        // In no other state do the stored indexes ever rise.
        if state == (Lifecycle::Locked, false) {
            warn_of_old_firmware(&slots);
        }
        Ok(())
    }
}

/// Each image with the register that stores its rollback index. The vbmeta of `slot` says which that
/// is. The images that `sign` always signs are listed even if it does not.
fn registers(drive: &mut Drive<'_>, slot: BootSlot) -> Vec<(String, usize)> {
    let mut all: Vec<_> =
        LOCATIONS.into_iter().map(String::from).zip(0..STORAGE_REGISTERS).collect();
    let mut note = |name: &str, image: &Image| {
        let (Ok(register), false) = (image.register(), STAGES.contains(&name)) else { return };
        match all.iter_mut().find(|it| it.0 == name) {
            Some(known) => known.1 = register,
            None => all.push((name.into(), register)),
        }
    };
    for (top, suffix) in [("vbmeta", slot.suffix()), (RECOVERY, "")] {
        let Ok(metadata) = Metadata::read(drive, top, suffix, &mut Unchecked) else { continue };
        metadata.images().iter().for_each(|image| note(image.name(), image));
        for name in LOADED.into_iter().chain(OPTIONAL) {
            if let Ok(Some((image, _))) = metadata.hash(name) {
                note(name, image);
            }
        }
    }
    all
}

/// Warns of each slot that is not yet successful. One that has spent its tries counts too, since
/// the device has then gone back to the old firmware.
fn warn_of_old_firmware(slots: &BootSlots) {
    for (slot, state) in BootSlot::ALL.map(|slot| (slot, slots.get(slot))) {
        if state.priority > 0 && !state.is_successful && !state.is_corrupted {
            let advice = match state.tries {
                0 => "unless it is running now, it has failed, so install an update that works",
                _ => "once the slot works, run `ota mark-successful` and boot again",
            };
            warning!(
                SlotUnproven,
                "slot {slot} has not been marked successful, so it raises no rollback index, and \
                 older firmware stays bootable, with the guests' secrets; {advice}"
            );
        }
    }
}
