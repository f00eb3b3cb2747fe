//! What each command does. None writes before it has checked all that it can.

use alloc::string::String;
use alloc::vec;

use super::logical::{FlashTarget, SUPER, Super};
use super::policy::{Action, Rule, permit};
use super::sparse::{Content, Image};
use super::{Done, Fastboot, keep_waiting, reply, signed};
use crate::Result;
use crate::bl2::RECOVERY;
use crate::board::wire::Port;
use crate::board::{Board, Lock, is_unlock_allowed};
use crate::disk::Drive;
use crate::factory_reset::{self, USER_DATA};
use crate::misc::{BootSlot, BootSlots, MISC, Request};

const PIECE: u64 = 1 << 20;

impl Fastboot<'_, '_> {
    pub(super) fn execute(&mut self, command: &str, port: &dyn Port) -> Result<Done> {
        let (name, argument) = command.split_once(':').unwrap_or((command, ""));
        match name {
            "getvar" => return self.getvar(argument, port).map(Done::Okay),
            "reboot" | "continue" => return self.reboot(Request::Nothing),
            "reboot-bootloader" => return self.reboot(Request::Bootloader),
            "reboot-recovery" => return self.reboot(Request::Recovery),
            "reboot-fastboot" => return self.reboot(Request::Fastbootd),
            "download" => {
                permit(self.board, Action::Change).and_then(|_| self.download(argument, port))
            }
            "flash" => self.flash(argument, port),
            "erase" => self.erase(argument, port),
            "set_active" => self.set_active(argument),
            "oem unlock" | "flashing unlock" => self.set_lock(true, port),
            "oem lock" | "flashing lock" => self.set_lock(false, port),
            "flashing get_unlock_ability" => {
                let answer = u8::from(is_unlock_allowed(self.board)?);
                reply(port, "INFO", &alloc::format!("get_unlock_ability: {answer}"))
            }
            "create-logical-partition" => self.edit_super(|all| {
                name_and_size(argument).and_then(|(name, size)| all.create(name, size))
            }),
            "resize-logical-partition" => self.edit_super(|all| {
                name_and_size(argument).and_then(|(name, size)| all.resize(name, size))
            }),
            "delete-logical-partition" => self.edit_super(|all| all.delete(argument)),
            "update-super" => self.update_super(argument),
            _ => Err(fault!(BadCommand, "there is no command {name:?}")),
        }?;
        self.drive.flush().map(|()| Done::Okay(String::new()))
    }

    fn reboot(&mut self, request: Request) -> Result<Done> {
        permit(self.board, Action::Reboot)?;
        if Request::read(self.drive)? != request {
            request.write(self.drive)?;
        }
        Ok(Done::Reboot(request))
    }

    /// Finds a partition that is about to change, and checks that it may change in this state and
    /// mode.
    fn target(&mut self, name: &str) -> Result<FlashTarget> {
        if name == "persist" {
            permit(self.board, Action::Persist)?;
        }
        let target = FlashTarget::find(self.drive, name)?;
        demand!(
            self.is_userspace || !target.is_logical(),
            BadCommand,
            "{name} is logical; use `fastboot reboot fastboot` first"
        );
        Ok(target)
    }

    fn flash(&mut self, name: &str, port: &dyn Port) -> Result {
        let (rule, target) = (permit(self.board, Action::Flash)?, self.target(name)?);
        demand!(self.downloaded > 0, BadCommand, "nothing has been downloaded");
        let mut image = Image::parse(&self.buffer[..self.downloaded], target.size())?;
        let (base, slot) = BootSlot::split(name);
        if rule == Rule::Signed {
            let flash =
                signed::Flash { board: self.board, target: &target, name: base, slot, port };
            let checked = flash.check(self.drive, image);
            image = checked.map_err(|error| error.of("only signed images are allowed"))?;
        }
        record_before_write(self.drive, self.board, self.is_userspace, name)?;
        for (offset, content) in image.chunks() {
            match content {
                Content::Raw(bytes) => target.write(self.drive, offset, bytes)?,
                Content::Fill(pattern, size) => {
                    fill(self.drive, &target, offset, size, pattern, port)?
                }
            }
        }
        // The end of a sparse image may be a hole, whose bytes no one has checked.
        let is_end_known = rule != Rule::Signed || image.raw().is_some();
        let may_have_footer = name == RECOVERY
            || slot.is_some() && base != "bootloader" && !base.starts_with("vbmeta");
        if is_end_known && !target.is_logical() && may_have_footer {
            self.drive.place_footer(name, image.size)?;
        }
        Ok(())
    }

    fn erase(&mut self, name: &str, port: &dyn Port) -> Result {
        let target = permit(self.board, Action::Change).and_then(|_| self.target(name))?;
        record_before_write(self.drive, self.board, self.is_userspace, name)?;
        fill(self.drive, &target, 0, target.size(), [0; 4], port)
    }

    fn set_active(&mut self, name: &str) -> Result {
        permit(self.board, Action::Change)?;
        let slot =
            BootSlot::named(name).ok_or_else(|| fault!(BadCommand, "there is no slot {name:?}"))?;
        BootSlots::edit(self.drive, |slots| slots.activate(slot))
    }

    /// Locks or unlocks the device. The user's data is wiped before the state changes, so a power
    /// cut never leaves the old data under the new state.
    fn set_lock(&mut self, is_unlocked: bool, port: &dyn Port) -> Result {
        permit(self.board, if is_unlocked { Action::Unlock } else { Action::Lock })?;
        demand!(
            !self.is_userspace,
            BadCommand,
            "only the bootloader can do that; use `fastboot reboot bootloader` first"
        );
        let [metadata, userdata] = USER_DATA.map(|name| FlashTarget::find(self.drive, name));
        for target in [metadata?, userdata?] {
            fill(self.drive, &target, 0, target.size(), [0; 4], port)?;
        }
        self.drive.flush()?;
        Lock::read(self.board)?.changed(is_unlocked).write(self.board)
    }

    fn permit_logical(&self) -> Result {
        permit(self.board, Action::Change)?;
        demand!(
            self.is_userspace,
            BadCommand,
            "logical partitions are fastbootd's; use `fastboot reboot fastboot` first"
        );
        Ok(())
    }

    fn edit_super(&mut self, change: impl FnOnce(&mut Super) -> Result) -> Result {
        self.permit_logical()?;
        let mut all = Super::read(self.drive)?;
        change(&mut all)?;
        all.write(self.drive)
    }

    /// Replaces the table of logical partitions by the downloaded `super_empty.img`. Without `:wipe`,
    /// each partition that is not the current slot's keeps its content.
    fn update_super(&mut self, argument: &str) -> Result {
        self.permit_logical()?;
        let keeps = match argument.strip_prefix(SUPER) {
            Some("") => true,
            Some(":wipe") => false,
            _ => return Err(fault!(BadCommand, "give {SUPER}, or {SUPER}:wipe")),
        };
        demand!(self.downloaded > 0, BadCommand, "nothing has been downloaded");
        let mut new = Super::from_image(&self.buffer[..self.downloaded], self.drive)?;
        if keeps {
            match Super::read(self.drive) {
                Ok(old) => new.import(old, BootSlots::read(self.drive)?.ranked()[0])?,
                Err(error) if error.is_io() => return Err(error),
                // A damaged table has nothing to keep.
                Err(_) => {}
            }
        }
        new.write(self.drive)
    }
}

/// Parses `NAME:SIZE`.
fn name_and_size(argument: &str) -> Result<(&str, u64)> {
    let parsed = argument.split_once(':').and_then(|(name, size)| Some((name, size.parse().ok()?)));
    parsed.ok_or_else(|| fault!(BadCommand, "give a name, and a size in decimal"))
}

/// Does what must be on record before the first write to a partition. A slot goes back on trial,
/// and a change to the user's data is a factory reset.
fn record_before_write(
    drive: &mut Drive<'_>,
    board: &dyn Board,
    is_userspace: bool,
    name: &str,
) -> Result {
    if USER_DATA.contains(&name) {
        return match is_userspace {
            true => factory_reset::leave_note(drive),
            false => factory_reset::renew_nonce(board),
        };
    }
    demand!(
        name != MISC || !factory_reset::has_note(drive)?,
        Denied,
        "a factory reset is pending in misc; boot the device first"
    );
    BootSlot::split(name)
        .1
        .map_or(Ok(()), |slot| BootSlots::edit(drive, |slots| slots.put_back_on_trial(slot)))
}

/// Fills `size` bytes of `target` from `start` on with `pattern`. A piece that holds the pattern
/// already is not written, which spares flash memory and keeps a file's holes.
fn fill(
    drive: &mut Drive<'_>,
    target: &FlashTarget,
    start: u64,
    size: u64,
    pattern: [u8; 4],
    port: &dyn Port,
) -> Result {
    let wanted = pattern.repeat(size.min(PIECE).div_ceil(4) as usize);
    let mut found = vec![0; wanted.len()];
    for done in (0..size).step_by(PIECE as usize) {
        let length = (size - done).min(PIECE) as usize;
        if target.read(drive, start + done, &mut found[..length]).is_err()
            || found[..length] != wanted[..length]
        {
            target.write(drive, start + done, &wanted[..length])?;
        }
        keep_waiting(port, done, length as u64);
    }
    Ok(())
}
