//! Finding the fuses and the secure element. The ROM knows which kind the machine has, and tells the
//! later stages.

use alloc::boxed::Box;

use loader_core::Result;
use loader_core::board::wire::Remote;
use loader_core::board::{Board, OnDisk};
use uefi::{Guid, guid};

use super::{BootDisk, Serial, install, instances};

/// The PCI slot of the serial port that leads to the model's board.
const SLOT: u8 = 0x10;
/// A protocol of our own, without methods. It is installed if the board is on the disk.
const ON_DISK: Guid = guid!("8f1d6c52-3b7a-4e09-a4d3-6f52c1e07b94");

/// Where a machine has its fuses and its secure element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BoardKind {
    /// At the end of a serial line, as `pvmfw-device` has them.
    Serial,
    /// It has none, and keeps their state in `misc`.
    OnDisk,
}

impl BoardKind {
    /// Tells the later stages of this kind.
    pub(super) fn announce(self) -> Result {
        match self {
            Self::Serial => Ok(()),
            // SAFETY: Nothing reads this protocol's instance, which is static.
            Self::OnDisk => unsafe { install(&ON_DISK, &0_u64) },
        }
    }

    pub(super) fn open(self) -> Result<Box<dyn Board>> {
        Ok(match self {
            Self::Serial => Box::new(Remote(Serial::open(SLOT).map_err(|it| it.of("the board"))?)),
            Self::OnDisk => Box::new(OnDisk::open(BootDisk::find()?)?),
        })
    }
}

/// The board that the ROM has used.
pub fn board() -> Result<Box<dyn Board>> {
    let is_on_disk = instances::<u64>(&ON_DISK).next().is_some();
    if is_on_disk { BoardKind::OnDisk } else { BoardKind::Serial }.open()
}
