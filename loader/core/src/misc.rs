//! The `misc` partition: Android's bootloader message, and its slot metadata.
//!
//! Nothing signs it, so it only ever chooses among images that are then verified.

use core::fmt;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::disk::{Drive, Source};
use crate::{CRC, Result};

pub(crate) const MISC: &str = "misc";
const CONTROL_OFFSET: u64 = 2048;
const MAGIC: u32 = 0x4241_4342;
const TOP_PRIORITY: u8 = 15;
/// The boots that a new slot gets before it must be marked successful.
pub const TRIES: u8 = 2;
/// The resets in a row that the I/O errors of one [`Part`] may cause.
pub(crate) const RETRIES: u8 = 3;
/// The bootloader message has recovery's arguments here, one on each line.
const ARGUMENTS_OFFSET: u64 = 64;
const ARGUMENTS_SIZE: usize = 768;

/// What an I/O error is counted against.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Slot(BootSlot),
    /// Recovery, and the bootloader that leads to it or to fastboot.
    Recovery,
    /// What every boot needs: the board, and the partition table.
    Platform,
}

impl Part {
    fn index(self) -> usize {
        match self {
            Self::Slot(slot) => slot as usize,
            Self::Recovery => 2,
            Self::Platform => 3,
        }
    }
}

/// One of the two sets of partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are their names")]
pub enum BootSlot {
    A,
    B,
}

impl BootSlot {
    /// Both.
    pub const ALL: [Self; 2] = [Self::A, Self::B];

    /// From `a` or `_a`.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|slot| [slot.suffix(), &slot.suffix()[1..]].contains(&name))
    }

    /// What follows the names of its partitions.
    pub fn suffix(self) -> &'static str {
        ["_a", "_b"][self as usize]
    }

    /// The other one.
    #[must_use]
    pub fn other(self) -> Self {
        Self::ALL[1 - self as usize]
    }
}

impl fmt::Display for BootSlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.suffix()[1..])
    }
}

/// What is known of one slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BootSlotState {
    /// 0 to 15. The highest boots.
    pub priority: u8,
    /// How many more boots it gets while it is not successful.
    pub tries: u8,
    /// Whether its system has said that it works.
    pub is_successful: bool,
    /// Whether dm-verity has found a changed block in it.
    pub is_corrupted: bool,
}

impl BootSlotState {
    /// Whether it may be chosen.
    pub fn is_bootable(self) -> bool {
        self.priority > 0 && !self.is_corrupted && (self.is_successful || self.tries > 0)
    }
}

/// Android's `bootloader_control`. What we do not use of it is kept.
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BootSlots {
    suffix: [u8; 4],
    magic: U32,
    version: u8,
    counts: U16,
    reserved: u8,
    slots: [U16; 4],
    /// The I/O errors of each [`Part`] in this run of resets. Android reserves this field and the next.
    failures: [u8; 4],
    /// 1 from an I/O error until the ROM runs again.
    is_retrying: u8,
    more_reserved: [u8; 3],
    crc: U32,
}

/// Both slots on trial, and `a` first.
impl Default for BootSlots {
    fn default() -> Self {
        let mut slots = Self {
            suffix: *b"_a\0\0",
            magic: MAGIC.into(),
            version: 1,
            counts: 2.into(),
            ..Self::new_zeroed()
        };
        slots.activate(BootSlot::B);
        slots.activate(BootSlot::A);
        slots
    }
}

impl BootSlots {
    /// Damaged metadata counts as the default.
    pub fn read(drive: &mut Drive<'_>) -> Result<Self> {
        let mut slots = Self::new_zeroed();
        drive.read(MISC, CONTROL_OFFSET, slots.as_mut_bytes())?;
        let is_known = slots.magic == MAGIC && slots.version == 1 && slots.counts.get() & 7 == 2;
        Ok(if is_known && slots.crc == slots.checksum() { slots } else { Self::default() })
    }

    /// Changes the metadata on the disk, and makes that last. Without a change nothing is written.
    pub fn edit(drive: &mut Drive<'_>, change: impl FnOnce(&mut Self)) -> Result {
        let old = Self::read(drive)?;
        let mut new = old.clone();
        change(&mut new);
        new.crc = new.checksum().into();
        if new == old {
            return Ok(());
        }
        drive.write(MISC, CONTROL_OFFSET, new.as_bytes())?;
        drive.flush()
    }

    fn checksum(&self) -> u32 {
        CRC.checksum(&self.as_bytes()[..28])
    }

    /// One slot's state.
    pub fn get(&self, slot: BootSlot) -> BootSlotState {
        let [low, high] = self.slots[slot as usize].to_bytes();
        BootSlotState {
            priority: low & 15,
            tries: low >> 4 & 7,
            is_successful: low & 0x80 != 0,
            is_corrupted: high & 1 != 0,
        }
    }

    fn set(&mut self, slot: BootSlot, state: BootSlotState) {
        let [low, high] = self.slots[slot as usize].as_mut_bytes() else { return };
        *low = state.priority | state.tries << 4 | u8::from(state.is_successful) << 7;
        *high = *high & !1 | u8::from(state.is_corrupted);
    }

    /// Both slots, the better one first: a bootable one, the higher priority, a successful one, `a`.
    pub fn ranked(&self) -> [BootSlot; 2] {
        let [a, b] = BootSlot::ALL
            .map(|slot| self.get(slot))
            .map(|it| (it.is_bootable(), it.priority, it.is_successful));
        if a >= b { BootSlot::ALL } else { [BootSlot::B, BootSlot::A] }
    }

    /// The slot that boots next, if any does.
    pub fn active(&self) -> Option<BootSlot> {
        Some(self.ranked()[0]).filter(|&slot| self.get(slot).is_bootable())
    }

    /// The slot that was started last.
    pub fn current(&self) -> BootSlot {
        if self.suffix.starts_with(b"_b") { BootSlot::B } else { BootSlot::A }
    }

    /// Notes that a slot is being started, which costs it a try until it is successful.
    pub fn attempt(&mut self, slot: BootSlot) {
        let state = self.get(slot);
        self.set(
            slot,
            BootSlotState {
                tries: state.tries.saturating_sub((!state.is_successful).into()),
                ..state
            },
        );
        self.suffix = [b'_', b'a' + slot as u8, 0, 0];
    }

    /// Gives back the try that [`attempt`](Self::attempt) took.
    pub(crate) fn refund(&mut self, slot: BootSlot) {
        let state = self.get(slot);
        if state.priority > 0 && !state.is_successful {
            self.set(slot, BootSlotState { tries: (state.tries + 1).min(7), ..state });
        }
    }

    pub(crate) fn failures(&self, part: Part) -> u8 {
        self.failures[part.index()]
    }

    pub(crate) fn count_failure(&mut self, part: Part) {
        self.failures[part.index()] = self.failures(part).saturating_add(1);
        self.is_retrying = 1;
    }

    /// Forgets the I/O errors, unless one of them has caused the reset that has just happened.
    pub(crate) fn begin_boot(&mut self) {
        if core::mem::take(&mut self.is_retrying) != 1 {
            self.failures = [0; 4];
        }
    }

    /// Puts a slot first, and on trial.
    pub fn activate(&mut self, slot: BootSlot) {
        let other = self.get(slot.other());
        self.set(
            slot.other(),
            BootSlotState { priority: other.priority.min(TOP_PRIORITY - 1), ..other },
        );
        self.set(
            slot,
            BootSlotState { priority: TOP_PRIORITY, tries: TRIES, ..BootSlotState::default() },
        );
    }

    /// Puts a bootable slot back on trial, since its content changes.
    pub fn distrust(&mut self, slot: BootSlot) {
        let state = self.get(slot);
        if state.is_bootable() {
            self.set(slot, BootSlotState { tries: TRIES, is_successful: false, ..state });
        }
    }

    /// Ends a slot's trial. It keeps one try, since Android reads none as unbootable.
    pub fn mark_successful(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState { tries: 1, is_successful: true, ..self.get(slot) });
    }

    /// Takes a slot out until it is activated.
    pub fn mark_unbootable(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState::default());
    }

    /// The same, for a changed block that dm-verity has found.
    pub fn mark_corrupted(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState { is_corrupted: true, ..self.get(slot) });
    }
}

/// What the bootloader message asks for. An unknown command asks for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// A normal boot.
    Nothing,
    /// Recovery, which clears the request.
    Recovery,
    /// Recovery, running fastbootd.
    Fastbootd,
    /// The loader's own fastboot, once.
    Bootloader,
}

impl Request {
    const COMMANDS: [(Self, &[u8]); 3] = [
        (Self::Recovery, b"boot-recovery"),
        (Self::Fastbootd, b"boot-fastboot"),
        (Self::Bootloader, b"bootonce-bootloader"),
    ];

    /// Reads it.
    pub fn read(drive: &mut Drive<'_>) -> Result<Self> {
        let field = drive.read_vec(MISC, 0, 32)?;
        let command = field.split(|&byte| byte == 0).next();
        Ok(Self::COMMANDS.iter().find(|it| Some(it.1) == command).map_or(Self::Nothing, |it| it.0))
    }

    /// Whether the message has recovery wipe the user's data, as Android's `--wipe_data` does.
    pub fn is_wipe_asked(drive: &mut Drive<'_>) -> Result<bool> {
        Ok(Self::read(drive)? == Self::Recovery && has_wipe_argument(drive)?)
    }

    /// Asks for recovery, and has it wipe the user's data.
    pub fn ask_for_wipe(drive: &mut Drive<'_>) -> Result {
        drive.write(MISC, ARGUMENTS_OFFSET, b"recovery\n--wipe_data\n\0")?;
        Self::Recovery.write(drive)
    }

    /// Clears a `--wipe_data` that a recovery has left behind, or a later visit would wipe again.
    pub(crate) fn forget_wipe(drive: &mut Drive<'_>) -> Result {
        if has_wipe_argument(drive)? {
            drive.write(MISC, ARGUMENTS_OFFSET, &[0; ARGUMENTS_SIZE])?;
            drive.flush()?;
        }
        Ok(())
    }

    /// Writes it, and makes that last.
    pub fn write(self, drive: &mut Drive<'_>) -> Result {
        let mut field =
            Self::COMMANDS.iter().find(|it| it.0 == self).map_or(&[][..], |it| it.1).to_vec();
        field.resize(32, 0);
        drive.write(MISC, 0, &field)?;
        drive.flush()?;
        if self == Self::Nothing { Self::forget_wipe(drive) } else { Ok(()) }
    }
}

fn has_wipe_argument(drive: &mut Drive<'_>) -> Result<bool> {
    let field = drive.read_vec(MISC, ARGUMENTS_OFFSET, ARGUMENTS_SIZE)?;
    let text = field.split(|&byte| byte == 0).next().unwrap_or_default();
    Ok(text.split(|&byte| byte == b'\n').any(|line| line == b"--wipe_data"))
}
