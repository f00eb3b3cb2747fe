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
/// The most resets in a row that the I/O errors of one [`FailingPart`] may cause.
pub(crate) const RETRIES: u8 = 3;
/// The bootloader message has recovery's arguments here, one on each line.
const ARGUMENTS_OFFSET: u64 = 64;
const ARGUMENTS_SIZE: usize = 768;

/// What an I/O error is counted against.
#[derive(Clone, Copy)]
pub(crate) enum FailingPart {
    Slot(BootSlot),
    /// Recovery, and the bootloader that leads to it or to fastboot.
    Recovery,
    /// What every boot needs: the board, and the partition table.
    Platform,
}

impl FailingPart {
    fn index(self) -> usize {
        match self {
            Self::Slot(slot) => slot as usize,
            Self::Recovery => 2,
            Self::Platform => 3,
        }
    }
}

/// One of an A/B device's two sets of partitions. The device runs from one while it updates the
/// other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are their names")]
pub enum BootSlot {
    A,
    B,
}

impl BootSlot {
    /// Both slots.
    pub const ALL: [Self; 2] = [Self::A, Self::B];

    /// The slot with a name such as `a`, or a suffix such as `_a`.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|slot| [slot.suffix(), &slot.suffix()[1..]].contains(&name))
    }

    /// Splits a partition's name into the name without a slot's suffix, and that slot.
    pub fn split(partition: &str) -> (&str, Option<Self>) {
        let with = |slot: Self| Some((partition.strip_suffix(slot.suffix())?, Some(slot)));
        Self::ALL.into_iter().find_map(with).unwrap_or((partition, None))
    }

    /// The suffix of the names of the slot's partitions.
    pub fn suffix(self) -> &'static str {
        ["_a", "_b"][self as usize]
    }

    /// The other slot.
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

/// What the slot metadata says of one slot. A slot that is bootable and not yet successful is "on
/// trial".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BootSlotState {
    /// From 0 to 15. Of the bootable slots, the one with the highest priority boots.
    pub priority: u8,
    /// How many more boots the slot gets while it is not successful.
    pub tries: u8,
    /// Whether the slot's system has said that it works.
    pub is_successful: bool,
    /// Whether dm-verity has found a changed block in the slot.
    pub is_corrupted: bool,
}

impl BootSlotState {
    /// Whether the ROM may choose the slot.
    pub fn is_bootable(self) -> bool {
        self.priority > 0 && !self.is_corrupted && (self.is_successful || self.tries > 0)
    }
}

/// The slot metadata of both slots: Android's `bootloader_control`. Fields that the loader does not
/// use are written back unchanged.
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BootSlots {
    suffix: [u8; 4],
    magic: U32,
    version: u8,
    counts: U16,
    reserved: u8,
    slots: [U16; 4],
    /// The I/O errors of each [`FailingPart`] in this run of resets. Android reserves this field
    /// and the next.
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
    /// Reads the slot metadata from `misc`. Damaged metadata counts as the default.
    pub fn read(drive: &mut Drive<'_>) -> Result<Self> {
        let mut slots = Self::new_zeroed();
        drive.read(MISC, CONTROL_OFFSET, slots.as_mut_bytes())?;
        let is_known = slots.magic == MAGIC && slots.version == 1 && slots.counts.get() & 7 == 2;
        Ok(if is_known && slots.crc == slots.checksum() { slots } else { Self::default() })
    }

    /// Applies `change` to the metadata on the disk, and flushes. If nothing changes, nothing is
    /// written.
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

    /// Both slots, in the order in which the ROM tries them. A bootable slot comes first, then the
    /// higher priority, then a successful slot, and then `a`.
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
    pub(crate) fn refund_try(&mut self, slot: BootSlot) {
        let state = self.get(slot);
        if state.priority > 0 && !state.is_successful {
            self.set(slot, BootSlotState { tries: (state.tries + 1).min(7), ..state });
        }
    }

    pub(crate) fn failures(&self, part: FailingPart) -> u8 {
        self.failures[part.index()]
    }

    pub(crate) fn count_failure(&mut self, part: FailingPart) {
        self.failures[part.index()] = self.failures(part).saturating_add(1);
        self.is_retrying = 1;
    }

    /// Forgets the I/O errors, unless one of them has caused the reset that has just happened.
    pub(crate) fn begin_boot(&mut self) {
        if core::mem::take(&mut self.is_retrying) != 1 {
            self.failures = [0; 4];
        }
    }

    /// Gives a slot the highest priority, and puts it on trial.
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
    pub fn put_back_on_trial(&mut self, slot: BootSlot) {
        let state = self.get(slot);
        if state.is_bootable() {
            self.set(slot, BootSlotState { tries: TRIES, is_successful: false, ..state });
        }
    }

    /// Ends a slot's trial. It keeps one try, since Android reads none as unbootable.
    pub fn mark_successful(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState { tries: 1, is_successful: true, ..self.get(slot) });
    }

    /// Keeps a slot from booting until it is activated again.
    pub fn mark_unbootable(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState::default());
    }

    /// Keeps a slot from booting until it is activated again, because dm-verity has found a changed
    /// block in it.
    pub fn mark_corrupted(&mut self, slot: BootSlot) {
        self.set(slot, BootSlotState { is_corrupted: true, ..self.get(slot) });
    }
}

/// What the bootloader message, at the start of `misc`, asks the next boot to start. An unknown
/// command asks for nothing.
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

    /// Reads the request from `misc`.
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

    /// Clears a `--wipe_data` that a recovery has left behind. Otherwise the next start of recovery
    /// would wipe again.
    pub(crate) fn forget_wipe(drive: &mut Drive<'_>) -> Result {
        if has_wipe_argument(drive)? {
            drive.write(MISC, ARGUMENTS_OFFSET, &[0; ARGUMENTS_SIZE])?;
            drive.flush()?;
        }
        Ok(())
    }

    /// Writes the request to `misc`, and flushes.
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
