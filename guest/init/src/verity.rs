//! Opens the root disk so that a block which is changed, or cannot be read, ends the VM.
//!
//! A program that saw such an error would go on without a file of the host's choice: busybox's
//! init without its inittab starts a shell. So the kernel panics first. It does not restart, since
//! the host can stall a restart, and dm-verity lets read errors through while one is under way.

use core::ffi::CStr;

use device_mapper::loop_device;
use linux_calls::File;

use crate::arguments::Arguments;
use crate::mapper::Device;
use crate::support::{c_string, must, read};
use crate::{cache, mirror};

/// Where the verified root is once it is open.
pub const MAPPED: &CStr = c"/dev/dm-0";
const HASH_BLOCK: u64 = 4096;
const WAIT_SECONDS: u32 = 30;
const ON_CHANGES: &str = "1 panic_on_corruption";
const ON_CHANGES_AND_READ_ERRORS: &str = "2 panic_on_corruption panic_on_error";

/// Makes [`MAPPED`] from the disk and the root hash that the signed command line names.
pub fn open(line: &Arguments<'_>) {
    let hash = line.required("roothash");
    let path = line.required("systemd.verity_root_data");
    let (size, block) = geometry(line);
    let mut banner = [0; 1024];
    let release = release(&mut banner);
    let (source, disk) = match wait_for(path) {
        disk if loop_device::is_needed(release) => (cache::PATH, cache::start(&disk)),
        disk => (path, disk),
    };
    let root = Device::create("root");

    // How read errors are caught depends only on the signed kernel and initramfs. If the init tried
    // the stronger way first and fell back on a failure, the host could get the weaker way by
    // causing that failure.
    let (device, options) = if has_panic_on_error(release) {
        (source, ON_CHANGES_AND_READ_ERRORS)
    } else if read(c"/fail-closed", &mut [0; 64]).ends_with(b"mirror") {
        mirror::start(&disk);
        (mirror::PATH, ON_CHANGES)
    } else {
        say!("warning: on this kernel the host can make a read of the root disk fail");
        (source, ON_CHANGES)
    };
    let (blocks, tree) = (size / block, size / HASH_BLOCK + 1);
    let map = |options: &str| {
        let table = format_args!(
            "1 {device} {device} {block} {HASH_BLOCK} {blocks} {tree} sha256 {hash} - {options}"
        );
        must(root.map(size, "verity", table), format_args!("open {path} with dm-verity"));
    };

    // The wrong disk is a common mistake. So the first read is made without the panic, to give a
    // clear message.
    map("");
    if must(File::open(MAPPED), "open the root device").read_some(&mut [0]).is_err() {
        fail!("the root disk is not the one that was signed, or cannot be read");
    }
    map(options);
}

/// The size of the data, and of its blocks.
fn geometry(line: &Arguments<'_>) -> (u64, u64) {
    let (mut size, mut block) = (0, HASH_BLOCK);
    for option in line.required("systemd.verity_root_options").split(',') {
        match option.split_once('=').map(|(name, value)| (name, value.parse())) {
            Some(("hash-offset", Ok(value))) => size = value,
            Some(("data-block-size", Ok(value @ 1..))) => block = value,
            _ => fail!("the verity option {option} is unknown"),
        }
    }
    (size, block)
}

fn wait_for(path: &str) -> File {
    let open =
        |_| File::open(c_string(path, &mut [0; 4096])).inspect_err(|_| linux_calls::sleep(10));
    (0..100 * WAIT_SECONDS).map(open).find_map(Result::ok).unwrap_or_else(|| {
        fail!("there is no {path} after {WAIT_SECONDS} seconds; is the root disk attached?")
    })
}

/// The kernel's release, as `uname -r` prints it.
fn release(buffer: &mut [u8]) -> &str {
    let banner = str::from_utf8(read(c"/proc/version", buffer)).unwrap_or_default();
    banner.split(' ').nth(2).unwrap_or_default()
}

/// Whether dm-verity has the option `panic_on_error`, as it does since Linux 6.12. A kernel that
/// does not say its version is taken to have it, which is the safe guess.
fn has_panic_on_error(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse::<u32>().ok());
    numbers.next().flatten().zip(numbers.next().flatten()).is_none_or(|it| it >= (6, 12))
}
