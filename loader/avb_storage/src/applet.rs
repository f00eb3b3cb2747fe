//! The applet, which runs in the secure element and answers its commands.

use alloc::vec::Vec;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::status::*;
use crate::{
    AID, CLASS, END_OF_MORE, EXTEND, FIRST_BOUND, FIRST_MORE, FIRST_STORAGE, LOAD, MORE_REGISTERS,
    SELECT, STORAGE_REGISTERS, STORE,
};

/// The start of the stored memory. The format's version follows it.
const MAGIC: &[u8] = b"PVMFWSE";
/// Version 1 ends before the registers that Android's applet lacks.
const VERSION_1_SIZE: usize = core::mem::offset_of!(Memory, more);
/// What a GlobalPlatform card says when its manager is selected.
const MANAGER: &[u8] = b"\x6f\x10\x84\x08\xa0\0\0\x01\x51\0\0\0\xa5\x04\x9f\x65\x01\xff";

/// The applet's registers, which outlast a power cut.
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Memory {
    configuration: [[u8; 32]; 2],
    storage: [[u8; 8]; STORAGE_REGISTERS],
    bound: [Bound; 2],
    more: [[u8; 8]; MORE_REGISTERS],
}

#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bound {
    value: [u8; 32],
    binding: [u8; 32],
    /// The configuration register that must equal `binding`.
    selector: u8,
}

impl Default for Memory {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

impl Memory {
    /// Reads what a [`Store`] was given.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let registers = match bytes.strip_prefix(MAGIC)? {
            [1, registers @ ..] if registers.len() == VERSION_1_SIZE => registers,
            [2, registers @ ..] if registers.len() == size_of::<Self>() => registers,
            _ => return None,
        };
        let mut memory = Self::default();
        memory.as_mut_bytes()[..registers.len()].copy_from_slice(registers);
        Some(memory)
    }

    /// The memory as a [`Store`] gets it. That is version 1 for as long as it can be.
    pub fn to_stored(&self) -> Vec<u8> {
        match self.more == Self::default().more {
            true => [MAGIC, &[1], &self.as_bytes()[..VERSION_1_SIZE]].concat(),
            false => [MAGIC, &[2], self.as_bytes()].concat(),
        }
    }
}

/// Where the memory is kept.
pub trait Store {
    /// Replaces all of the stored memory, or none of it. Returns whether it did.
    fn commit(&mut self, memory: &[u8]) -> bool;
}

impl<F: FnMut(&[u8]) -> bool> Store for F {
    fn commit(&mut self, memory: &[u8]) -> bool {
        self(memory)
    }
}

/// The applet. It starts unselected, and without BOOT_PRIV.
#[derive(Debug)]
pub struct Applet<S> {
    memory: Memory,
    store: S,
    is_selected: bool,
    is_privileged: bool,
}

/// The data of an answer, or why there is none.
type Answer = Result<Vec<u8>, u16>;

impl<S: Store> Applet<S> {
    /// An applet whose memory was last committed as `memory`.
    pub fn new(memory: Memory, store: S) -> Self {
        Self { memory, store, is_selected: false, is_privileged: false }
    }

    /// Asserts BOOT_PRIV, as the platform's reset does, which clears the configuration registers.
    /// No command can do this. Returns whether it could be stored.
    #[must_use]
    pub fn assert_privilege(&mut self) -> bool {
        self.is_privileged = self.change(|memory| memory.configuration.zero()).is_ok();
        self.is_privileged
    }

    /// Drops BOOT_PRIV.
    pub fn drop_privilege(&mut self) {
        self.is_privileged = false;
    }

    /// Deselects the applet, as when a reader resets the card or cuts its power. No register
    /// changes.
    pub fn reset(&mut self) {
        self.is_selected = false;
    }

    /// Answers one command, with the status in the last two bytes.
    pub fn process(&mut self, command: &[u8]) -> Vec<u8> {
        let (mut answer, status) =
            self.answer(command).map_or_else(|it| (Vec::new(), it), |it| (it, OK));
        answer.extend(status.to_be_bytes());
        answer
    }

    fn answer(&mut self, command: &[u8]) -> Answer {
        let (&header, body) = command.split_first_chunk().ok_or(WRONG_LENGTH)?;
        let data = data(body);
        match header {
            SELECT => self.select(data?),
            [0, 0xa4, ..] => Err(WRONG_PARAMETERS),
            [CLASS, ..] if !self.is_selected => Err(CONDITIONS_NOT_SATISFIED),
            [CLASS, LOAD, slot, 0] => {
                let value = self.load(slot.into()).ok_or(WRONG_PARAMETERS)?;
                exactly::<0>(data).map(|_| value.into())
            }
            [CLASS, EXTEND, slot @ 0..2, 0] => {
                let new =
                    crate::extended(&self.memory.configuration[usize::from(slot)], &exactly(data)?);
                self.change(|memory| memory.configuration[usize::from(slot)] = new)
                    .map(|_| new.into())
            }
            [CLASS, STORE, slot, selector] => self.store(slot.into(), selector, data),
            [CLASS, LOAD | EXTEND, ..] => Err(WRONG_PARAMETERS),
            [CLASS, ..] => Err(UNKNOWN_INSTRUCTION),
            _ => Err(UNKNOWN_CLASS),
        }
    }

    fn select(&mut self, name: &[u8]) -> Answer {
        if !name.is_empty() && name != AID {
            return Err(NOT_FOUND);
        }
        self.is_selected = name == AID;
        Ok(if self.is_selected { Vec::new() } else { MANAGER.into() })
    }

    fn load(&self, slot: usize) -> Option<&[u8]> {
        Some(match slot {
            ..FIRST_STORAGE => &self.memory.configuration[slot],
            FIRST_STORAGE..FIRST_BOUND => &self.memory.storage[slot - FIRST_STORAGE],
            FIRST_MORE..END_OF_MORE => &self.memory.more[slot - FIRST_MORE],
            _ => &self.memory.bound.get(slot - FIRST_BOUND)?.value,
        })
    }

    /// The STORE command. A caller without the right to write is told so even if its data has the
    /// wrong length.
    fn store(&mut self, slot: usize, selector: u8, data: Result<&[u8], u16>) -> Answer {
        match (slot, selector) {
            (FIRST_STORAGE..FIRST_BOUND, 0) if self.is_privileged => {
                let value = exactly(data)?;
                self.change(|memory| memory.storage[slot - FIRST_STORAGE] = value)
            }
            (FIRST_MORE..END_OF_MORE, 0) if self.is_privileged => {
                let value = exactly(data)?;
                self.change(|memory| memory.more[slot - FIRST_MORE] = value)
            }
            (..FIRST_BOUND | FIRST_MORE..END_OF_MORE, 0) => Err(CONDITIONS_NOT_SATISFIED),
            (FIRST_BOUND.., 0 | 1) => {
                let old = self.memory.bound.get(slot - FIRST_BOUND).ok_or(WRONG_PARAMETERS)?;
                let register = self.memory.configuration.get(usize::from(old.selector));
                if !self.is_privileged && register != Some(&old.binding) {
                    return Err(CONDITIONS_NOT_SATISFIED);
                }
                let [value, binding] = zerocopy::transmute!(exactly::<64>(data)?);
                self.change(|memory| {
                    memory.bound[slot - FIRST_BOUND] = Bound { value, binding, selector }
                })
            }
            _ => Err(WRONG_PARAMETERS),
        }
    }

    /// Applies `edit` to the memory. The change takes effect only once the store has kept it.
    fn change(&mut self, edit: impl FnOnce(&mut Memory)) -> Answer {
        let mut new = self.memory.clone();
        edit(&mut new);
        if new != self.memory && !self.store.commit(&new.to_stored()) {
            return Err(MEMORY_FAILURE);
        }
        self.memory = new;
        Ok(Vec::new())
    }
}

/// The data in the body of a command in ISO 7816's short form. The size that the command expects
/// back is ignored.
fn data(body: &[u8]) -> Result<&[u8], u16> {
    match body {
        [] | [_] => Ok(&[]),
        [size @ 1..=255, rest @ ..] => match rest.split_at_checked((*size).into()) {
            Some((data, [] | [_])) => Ok(data),
            _ => Err(WRONG_LENGTH),
        },
        _ => Err(WRONG_LENGTH),
    }
}

fn exactly<const N: usize>(data: Result<&[u8], u16>) -> Result<[u8; N], u16> {
    data?.try_into().or(Err(WRONG_LENGTH))
}
