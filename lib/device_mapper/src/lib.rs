//! The requests that Linux's device mapper takes as ioctls on [`CONTROL`]. This crate makes no
//! system call and needs no heap, so an init without a C library can use it.
//!
//! A mapped device is made in three steps: [`Command::Create`] names it, [`Command::Load`] gives it
//! a target, such as dm-verity over a disk, and [`Command::Resume`] puts that target to use.

#![no_std]
#![forbid(unsafe_code)]

pub mod loop_device;

use core::ffi::CStr;
use core::fmt::{self, Write};

use zerocopy::{FromZeros, Immutable, IntoBytes};

/// The file that takes the requests.
pub const CONTROL: &CStr = c"/dev/mapper/control";

const REQUEST_SIZE: usize = 2048;
const SECTOR_SIZE: u64 = 512;
const READ_ONLY: u32 = 1;
const SECURE_DATA: u32 = 1 << 15;

/// What a [`Request`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Makes a device without a target. The answer has its [`minor`](Request::minor) number.
    Create = 3,
    /// Removes a device that nothing holds open.
    Remove = 4,
    /// Puts the target that was loaded last to use.
    Resume = 6,
    /// Asks for the device's [`uuid`](Request::uuid).
    Describe = 7,
    /// Loads the request's target, for the next `Resume`.
    Load = 9,
    /// Asks for the [`status`](Request::status) of the device's target.
    Status = 12,
    /// Fails unless Linux has, or can load, the kind of target that is the request's name.
    FindTarget = 17,
}

impl Command {
    /// The number of its ioctl.
    pub const fn ioctl(self) -> u32 {
        const READS_AND_WRITES: u32 = 3;
        const DEVICE_MAPPER: u32 = 0xfd;
        READS_AND_WRITES << 30
            | (size_of::<Header>() as u32) << 16
            | DEVICE_MAPPER << 8
            | self as u32
    }
}

/// Linux's `struct dm_ioctl`.
#[derive(Debug, FromZeros, IntoBytes)]
#[repr(C)]
struct Header {
    version: [u32; 3],
    /// The size of the whole request. The kernel reads and writes no more than this.
    data_size: u32,
    /// The offset of the first target.
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_number: u32,
    padding: u32,
    device_number: u64,
    name: [u8; 128],
    uuid: [u8; 129],
    more_padding: [u8; 7],
}

/// Linux's `struct dm_target_spec`.
#[derive(Debug, FromZeros, Immutable, IntoBytes)]
#[repr(C)]
struct Target {
    first_sector: u64,
    sectors: u64,
    status: i32,
    next: u32,
    kind: [u8; 16],
}

/// A request about one device, which is read-only unless it is made [`writable`](Self::writable).
/// The kernel writes its answer over the request.
///
/// The size that it declares to the kernel is never more than its own, so a pointer to it is a
/// sound argument for the ioctl of any [`Command`].
#[derive(Debug, FromZeros, IntoBytes)]
#[repr(C)]
pub struct Request {
    header: Header,
    target: Target,
    /// The target's parameters in a request, and its status in an answer. It ends in a NUL.
    text: [u8; REQUEST_SIZE - size_of::<Header>() - size_of::<Target>()],
}

const _: () = assert!(size_of::<Header>() == 312 && size_of::<Request>() == REQUEST_SIZE);

/// A name or a target's parameters do not fit into a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLong;

impl fmt::Display for TooLong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it is too long for the device mapper")
    }
}

impl core::error::Error for TooLong {}

impl Request {
    /// A request about the device with this name, without a target.
    pub fn new(name: &str) -> Result<Self, TooLong> {
        let mut request = Self::new_zeroed();
        request.header.version = [4, 0, 0];
        request.header.data_size = REQUEST_SIZE as u32;
        request.header.data_start = size_of::<Header>() as u32;
        request.header.flags = READ_ONLY;
        write_text(&mut request.header.name, format_args!("{name}"))?;
        Ok(request)
    }

    /// A request to give the device `name` one target of `size` bytes, for [`Command::Load`].
    /// `kind` is a target's name in Linux, such as `verity`.
    pub fn with_target(
        name: &str,
        size: u64,
        kind: &str,
        parameters: fmt::Arguments<'_>,
    ) -> Result<Self, TooLong> {
        let mut request = Self::new(name)?;
        request.header.target_count = 1;
        request.target.sectors = size / SECTOR_SIZE;
        write_text(&mut request.target.kind, format_args!("{kind}"))?;
        write_text(&mut request.text, parameters)?;
        Ok(request)
    }

    /// Adds a second target of `size` bytes behind the only one.
    pub fn add_target(
        &mut self,
        size: u64,
        kind: &str,
        parameters: fmt::Arguments<'_>,
    ) -> Result<(), TooLong> {
        let start = (self.status().len() + 1).next_multiple_of(align_of::<Target>());
        let rest = self.text.get_mut(start..).filter(|_| self.header.target_count == 1);
        let parts = rest.and_then(|rest| rest.split_at_mut_checked(size_of::<Target>()));
        let (place, text) = parts.ok_or(TooLong)?;
        let mut second = Target::new_zeroed();
        (second.first_sector, second.sectors) = (self.target.sectors, size / SECTOR_SIZE);
        write_text(&mut second.kind, format_args!("{kind}"))?;
        write_text(text, parameters)?;
        place.copy_from_slice(second.as_bytes());
        self.target.next = (size_of::<Target>() + start) as u32;
        self.header.target_count = 2;
        Ok(())
    }

    /// For [`Command::Load`]: lets the device be written.
    pub fn writable(&mut self) {
        self.header.flags &= !READ_ONLY;
    }

    /// Has the kernel wipe its copy of the request, which holds a key.
    pub fn secret(&mut self) {
        self.header.flags |= SECURE_DATA;
    }

    /// For [`Command::Create`]: gives the device a second name, which must be unique too.
    pub fn set_uuid(&mut self, uuid: &str) -> Result<(), TooLong> {
        self.header.uuid.fill(0);
        write_text(&mut self.header.uuid, format_args!("{uuid}"))
    }

    /// For [`Command::Resume`] and [`Command::Remove`]: tells udev's rules that the event is that of
    /// the device's maker, and whether they should keep from reading the device.
    pub fn tell_udev(&mut self, is_private: bool) {
        const PRIMARY_SOURCE: u32 = 0x40;
        const NO_SUBSYSTEM_DISK_OR_OTHER_RULES: u32 = 0x2 | 0x4 | 0x8;
        let private = if is_private { NO_SUBSYSTEM_DISK_OR_OTHER_RULES } else { 0 };
        self.header.event_number = (PRIMARY_SOURCE | private) << 16;
    }

    /// In an answer, the device's second name.
    pub fn uuid(&self) -> &[u8] {
        self.header.uuid.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// In an answer, the device's minor number: the `N` in `/dev/dm-N`.
    pub fn minor(&self) -> u64 {
        // The major number lies between the minor's lowest byte and its other bits.
        self.header.device_number & 0xff | self.header.device_number >> 12 & !0xff
    }

    /// In an answer to [`Command::Status`], the target's status.
    pub fn status(&self) -> &[u8] {
        self.text.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// Writes `text` into a field of zeroes, and leaves at least one of them behind it.
fn write_text(zeroes: &mut [u8], text: fmt::Arguments<'_>) -> Result<(), TooLong> {
    struct Rest<'a>(&'a mut [u8]);

    impl Write for Rest<'_> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            let room = self.0.split_off_mut(..text.len()).filter(|_| !self.0.is_empty());
            room.map(|room| room.copy_from_slice(text.as_bytes())).ok_or(fmt::Error)
        }
    }

    Rest(zeroes).write_fmt(text).or(Err(TooLong))
}
