//! Puts a loop device on the root disk, so that a direct read of a file does not show the host what
//! the reader's buffer held before. [`device_mapper::loop_device`] has the reason.

use linux_calls::File;

use crate::support::must;

/// The loop device. It is the first, since no other program has run yet.
pub const PATH: &str = "/dev/loop0";

/// Makes [`PATH`] show `disk`, for as long as it is held open.
pub fn start(disk: &File) -> File {
    let start = || {
        File::open(device_mapper::loop_device::CONTROL)?.make_free_loop()?;
        let device = File::open(c"/dev/loop0")?;
        device.attach_loop(disk).map(|()| device)
    };
    must(start(), "put a loop device on the root disk")
}
