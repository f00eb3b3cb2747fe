//! The hardware that a boot's trust rests on: fuses, a device secret, and a secure element.
//!
//! BOOT_PRIV is the secure element's privileged mode. A reset turns it on, BL2 drops it before
//! Linux starts, and nothing else turns it on again.

mod driver;
mod lock;
pub mod model;
mod on_disk;
pub mod wire;

use core::fmt;

use avb_storage::{Client, Transport};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{Immutable, IntoBytes, TryFromBytes};
use zeroize::Zeroizing;

pub use self::driver::Driver;
pub use self::lock::{Lock, allow_unlock, is_unlock_allowed};
pub use self::on_disk::OnDisk;
use crate::Result;

/// A device's fuses and secure element. The [`Transport`] leads to the secure element's
/// `avb_storage` applet.
pub trait Board: Transport {
    /// The fuses that anyone may read.
    fn fuses(&self) -> Result<Fuses>;

    /// The device's secret, from which DICE derives every other. It can be read once after each
    /// reset.
    fn take_secret(&self) -> Result<Zeroizing<[u8; 32]>>;

    /// Drops BOOT_PRIV until the next reset.
    fn end_boot(&self, report: &Report) -> Result;

    /// Whether this is an [`OnDisk`]. Linux is told, so that it finds the same board.
    fn is_on_disk(&self) -> bool {
        false
    }
}

/// Selects the `avb_storage` applet of `board`, and returns a client for it.
pub fn storage<'a>(board: &'a (dyn Board + 'a)) -> Result<Client<'a, dyn Board + 'a>> {
    Ok(Client::select(board)?)
}

/// Where a device is in its life. It never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
#[non_exhaustive]
pub enum Lifecycle {
    /// With its developers. The device boots anything.
    Dev = 0x02,
    /// In manufacturing. The device boots what the factory's key has signed.
    Mfg = 0x04,
    /// With its user, who may be able to unlock it.
    Locked = 0x08,
    /// Returned for repair. The device boots what the repair key has signed.
    Rma = 0x10,
}

impl fmt::Display for Lifecycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Dev => "dev",
            Self::Mfg => "mfg",
            Self::Locked => "locked",
            Self::Rma => "rma",
        })
    }
}

/// The board's write-once memory, without the device's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct Fuses {
    /// The SHA-256 of the key that signs BL1, in AVB's format.
    pub root_key_hash: [u8; 32],
    /// Where the device is in its life.
    pub lifecycle: Lifecycle,
    /// Whether the firmware reserves the buffers, or has BL2 allocate them.
    pub reserves_buffers: bool,
    /// The sizes in MiB of the OS load buffer and of fastboot's buffer. With 0, BL2 uses its
    /// default.
    pub buffer_sizes: [U32; 2],
    /// What fastboot calls the device.
    pub serial_number: [u8; 8],
}

impl Fuses {
    /// Fuses that leave both buffers to BL2's defaults.
    pub fn new(root_key_hash: [u8; 32], lifecycle: Lifecycle, serial_number: [u8; 8]) -> Self {
        Self {
            root_key_hash,
            lifecycle,
            reserves_buffers: false,
            buffer_sizes: [0.into(); 2],
            serial_number,
        }
    }
}

/// What BL2 is about to start. A real board has no use for this, and the model shows it to its
/// user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct Report {
    /// Whether it is recovery, and not a slot's system.
    pub is_recovery: bool,
    /// The slot of the bootloader: 0 or 1.
    pub slot: u8,
    /// The number of the boot's [`Colour`](crate::avb_ops::Colour).
    pub colour: u8,
    /// The address and the size of pvmfw with its config data.
    pub pvmfw: [U64; 2],
}
