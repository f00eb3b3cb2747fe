//! A [`Board`] for a machine without fuses or a secure element. Its state is in `misc`, where anyone
//! can read and change it, so it is always in development: each boot is orange and in debug mode.

use alloc::format;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use avb::Unverified;
use avb_storage::{Applet, Memory, Transport};
use bcc_handover::Stage;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};
use zeroize::Zeroizing;

use super::model::Chip;
use super::{Board, Fuses, Lifecycle, Lock, Report};
use crate::disk::{Disk, Drive, Source};
use crate::misc::{BootSlot, MISC};
use crate::{CRC, Cause, Result};

/// The state's place in `misc`, within the space that Android leaves to a bootloader.
const OFFSET: u64 = 8192;
/// The last byte is the format's version.
const MAGIC: [u8; 8] = *b"PVMFBRD\x01";

/// All that lasts. No rollback index does, since none rises in development.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct State {
    magic: [u8; 8],
    /// The hash of the key that had signed BL1 at the first boot.
    root_key_hash: [u8; 32],
    nonce: [u8; 30],
    checksum: U32,
}

impl State {
    fn own_checksum(&self) -> u32 {
        CRC.checksum(&self.as_bytes()[..core::mem::offset_of!(Self, checksum)])
    }

    /// Reads the state, or makes it if its place is blank.
    fn read(drive: &mut Drive<'_>) -> Result<Self> {
        let mut state = Self::new_zeroed();
        drive.read(MISC, OFFSET, state.as_mut_bytes())?;
        if state.as_bytes() == Self::new_zeroed().as_bytes() {
            let [a, b] = BootSlot::ALL;
            let root_key_hash = signer(drive, a).or_else(|_| signer(drive, b))?;
            return Self { magic: MAGIC, root_key_hash, ..state }.write(drive);
        }
        demand!(
            state.magic == MAGIC && state.checksum == state.own_checksum(),
            BoardRefused,
            "the {} bytes at {OFFSET} in misc are damaged, of a later version, or another \
             bootloader's; zero them to start anew",
            size_of::<Self>()
        );
        Ok(state)
    }

    fn write(mut self, drive: &mut Drive<'_>) -> Result<Self> {
        self.checksum = self.own_checksum().into();
        drive.write(MISC, OFFSET, self.as_bytes())?;
        drive.flush().map(|()| self)
    }
}

/// The hash of the key that has signed the BL1 of `slot`.
fn signer(drive: &mut Drive<'_>, slot: BootSlot) -> Result<[u8; 32]> {
    let name = format!("bootloader{}", slot.suffix());
    let head =
        drive.read_vec(&name, 0, drive.size(&name)?.min(avb::MAX_VBMETA_SIZE as u64) as usize)?;
    let key = Unverified::parse(&head).and_then(|it| it.verify(it.key()).map(|_| it.key()));
    let key = key.map_err(|error| fault!(NoBootloader, "{name}: {error}"))?;
    Ok(key.fingerprint())
}

type Volatile = fn(&[u8]) -> bool;

/// The board whose state is on the disk `D`.
pub struct OnDisk<D> {
    chip: Chip<Volatile>,
    disk: RefCell<D>,
    state: Cell<State>,
}

impl<D: Disk> OnDisk<D> {
    /// Opens the board, with BOOT_PRIV: nothing could keep that from whoever can write the disk.
    pub fn open(mut disk: D) -> Result<Self> {
        let mut drive = Drive::open(&mut disk)?;
        let state = State::read(&mut drive).map_err(|error| {
            let cause = if error.is_io() { Cause::BoardIo } else { error.cause() };
            error.of("the board's state").with_cause(cause)
        })?;
        // The "secret" only tells one disk from another.
        let guid = drive.partition(MISC)?.guid.to_bytes();
        let digest = Stage::digest(&[&MAGIC[..], &guid].concat());
        let secret = Zeroizing::new(core::array::from_fn(|at| digest[at]));
        let serial_number = core::array::from_fn(|at| digest[32 + at]);
        let fuses = Fuses::new(state.root_key_hash, Lifecycle::Dev, serial_number);
        let chip = Chip::new(fuses, secret, Applet::new(Memory::default(), (|_| true) as Volatile));
        chip.reset()?;
        Lock { is_unlocked: false, nonce: state.nonce }.write(&chip)?;
        Ok(Self { chip, disk: disk.into(), state: state.into() })
    }

    /// Stores the lock's nonce, if a factory reset has changed it.
    fn save(&self) -> Result {
        let (state, nonce) = (self.state.get(), Lock::read(&self.chip)?.nonce);
        if nonce != state.nonce {
            let mut disk = self.disk.borrow_mut();
            self.state.set(State { nonce, ..state }.write(&mut Drive::open(&mut *disk)?)?);
        }
        Ok(())
    }
}

impl<D: Disk> Transport for OnDisk<D> {
    fn transmit(&self, command: &[u8]) -> Result<Vec<u8>, avb_storage::Error> {
        let answer = self.chip.transmit(command)?;
        self.save().map(|()| answer).or(Err(avb_storage::Error::Transport))
    }
}

impl<D: Disk> Board for OnDisk<D> {
    fn fuses(&self) -> Result<Fuses> {
        self.chip.fuses()
    }

    fn take_secret(&self) -> Result<Zeroizing<[u8; 32]>> {
        self.chip.take_secret()
    }

    fn end_boot(&self, report: &Report) -> Result {
        self.chip.end_boot(report)
    }

    fn is_on_disk(&self) -> bool {
        true
    }
}

impl<D> core::fmt::Debug for OnDisk<D> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("OnDisk").field("chip", &self.chip).finish_non_exhaustive()
    }
}
