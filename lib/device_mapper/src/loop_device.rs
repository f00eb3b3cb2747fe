//! Linux's loop driver, which keeps private bytes out of bounce buffers.
//!
//! Before a read, Linux copies the old content of its target into a buffer that the host can see.
//! dm-crypt and dm-verity read into their caller's own pages, which may hold anything. Under a loop
//! device that is not in direct mode, the host's disk is read only into Linux's cache of that disk.
//! Those pages start as zeroes, and never hold anything but what the host has.

use core::ffi::CStr;

/// The file that takes [`GET_FREE`].
pub const CONTROL: &CStr = c"/dev/loop-control";
/// The ioctl whose result is the `N` of a `/dev/loopN` that is not in use.
pub const GET_FREE: u32 = 0x4c82;
/// The ioctl that gives such a device its [`config`].
pub const CONFIGURE: u32 = 0x4c0a;

/// Linux's `struct loop_config`, for a device that shows the open file `descriptor`, and is gone
/// once nothing holds it. It is in direct mode if the file was opened with `O_DIRECT`.
pub fn config(descriptor: u32) -> [u32; 76] {
    const AUTOCLEAR: u32 = 4;
    let mut config = [0; 76];
    (config[0], config[15]) = (descriptor, AUTOCLEAR);
    config
}

/// Whether the host's disks need a loop device under the Linux of this release. Our own kernel
/// starts each bounce buffer as zeroes, and `guest/kernel/linux.patch` marks its release so.
pub fn is_needed(release: &str) -> bool {
    !release.contains("-zeroed-dma")
}
