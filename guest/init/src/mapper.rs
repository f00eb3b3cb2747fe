//! Read-only devices of Linux's device mapper.

use core::fmt;

use device_mapper::{CONTROL, Command, Request};
use linux_calls::File;

use crate::support::must;

/// A mapped device. The first that is made is `/dev/dm-0`, and the second `/dev/dm-1`.
pub struct Device {
    name: &'static str,
    control: File,
}

impl Device {
    /// Makes a device that has no target yet.
    pub fn create(name: &'static str) -> Self {
        let device = Self { name, control: must(File::open(CONTROL), "open the device mapper") };
        must(device.ask(Command::Create), format_args!("make the device {name}"));
        device
    }

    /// Gives the device `size` bytes of one target, in the place of any that it had.
    pub fn map(&self, size: u64, kind: &str, table: fmt::Arguments<'_>) -> linux_calls::Result {
        let request = Request::with_target(self.name, size, kind, table);
        let mut request = must(request, format_args!("hold the {kind} table"));
        self.control.ask_mapper(Command::Load, &mut request)?;
        self.ask(Command::Resume)
    }

    /// Sends a command that takes no target.
    fn ask(&self, command: Command) -> linux_calls::Result {
        self.control.ask_mapper(command, &mut must(Request::new(self.name), "name a device"))
    }
}
