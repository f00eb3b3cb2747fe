//! Read-only devices of Linux's device mapper.

use core::fmt::{self, Write};

use linux_calls::File;

use crate::support::{Cursor, must};

const CREATE: u8 = 3;
const RESUME: u8 = 6;
const LOAD: u8 = 9;
const HEADER_SIZE: usize = 312;

/// A mapped device. The first that is made is `/dev/dm-0`, and the second `/dev/dm-1`.
pub struct Device {
    name: &'static str,
    control: File,
}

impl Device {
    pub fn create(name: &'static str) -> Self {
        let control = must(File::open(c"/dev/mapper/control"), "open the device mapper");
        let device = Self { name, control };
        let made = device.control.ask_mapper(CREATE, &mut device.request());
        must(made, format_args!("make the device {name}"));
        device
    }

    /// Gives the device `size` bytes of one target, in the place of any that it had.
    pub fn map(&self, size: u64, kind: &str, table: fmt::Arguments<'_>) -> linux_calls::Result {
        // A target is its first sector, its sectors, two unused words, its kind, and its table.
        let mut load = self.request();
        load[20] = 1;
        let (target, text) = load[HEADER_SIZE..].split_at_mut(40);
        target[8..16].copy_from_slice(&(size / 512).to_le_bytes());
        target[24..][..kind.len()].copy_from_slice(kind.as_bytes());
        must(Cursor(text).write_fmt(table), format_args!("hold the {kind} table"));
        self.control.ask_mapper(LOAD, &mut load)?;
        self.control.ask_mapper(RESUME, &mut self.request())
    }

    /// A `dm_ioctl` of version 4 about this device, with the flag for read-only.
    fn request(&self) -> [u8; 1024] {
        let mut request = [0; 1024];
        (request[0], request[28]) = (4, 1);
        request[16..20].copy_from_slice(&(HEADER_SIZE as u32).to_le_bytes());
        request[48..][..self.name.len()].copy_from_slice(self.name.as_bytes());
        request
    }
}
