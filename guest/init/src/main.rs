//! The init of `pvmfw-tool initramfs`: it loads the modules, opens the root disk through dm-verity,
//! and starts the init there. Any failure resets the VM, and there is no shell to fall into.
//!
//! All that it knows of the disk comes from the signed command line. It never reads the superblock,
//! which is the host's.

#![no_std]
#![no_main]

#[macro_use]
mod support;

mod arguments;
mod cache;
mod mapper;
mod mirror;
mod verity;

use core::ffi::CStr;

use linux_calls::{File, MOVE, READ_ONLY, SILENT};

use crate::arguments::Arguments;
use crate::support::{c_string, must, read};
use crate::verity::MAPPED;

// SAFETY: Linux starts a program here, with the stack that `main` expects.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C" fn _start() -> ! {
    core::arch::naked_asm!("mov x0, sp", "b {}", sym main)
}

/// # Safety
///
/// `stack` is the stack pointer with which the process started.
#[allow(unsafe_code)]
unsafe extern "C" fn main(stack: *mut usize) -> ! {
    must(linux_calls::mount(c"devtmpfs", c"/dev", c"devtmpfs", 0), "mount /dev");
    must(linux_calls::mount(c"proc", c"/proc", c"proc", 0), "mount /proc");
    let mut buffer = [0; 4096];
    let line = Arguments(read(c"/proc/cmdline", &mut buffer));
    load_modules();
    verity::open(&line);
    mount_root(line.value("rootfstype"));
    if line.value("pvmfw.console") == Some("log") {
        print_through_the_log();
    }

    let _ = linux_calls::unmount(c"/proc");
    // If the root has no /dev, the move fails, and its init starts without one.
    let _ = linux_calls::mount(c"/dev", c"/root/dev", c"", MOVE);
    must(linux_calls::switch_root(c"/root"), "switch to the root disk");
    let init = line.value("init").unwrap_or("/sbin/init");
    // SAFETY: The caller vouches for `stack`.
    let error = unsafe { linux_calls::execute(c_string(init, &mut [0; 4096]), stack) };
    fail!("cannot start {init}: {error}")
}

/// Loads the modules that `/modules` lists. A driver may refuse a CPU that lacks its instructions,
/// so a failure here does not end the boot.
fn load_modules() {
    let mut buffer = [0; 64 * 1024];
    let names = read(c"/modules", &mut buffer).split_inclusive(|&byte| byte == 0);
    for name in names.filter_map(|name| CStr::from_bytes_with_nul(name).ok()) {
        if let Err(error) = File::open(name).and_then(|file| file.load_module()) {
            say!("cannot load {name:?}: {error}");
        }
        // The initramfs stays in RAM for ever, so removing the file frees its memory.
        let _ = linux_calls::remove(name);
    }
}

/// Mounts the verified disk at `/root`, as the file system `kind` or else as any that the kernel
/// knows.
fn mount_root(kind: Option<&str>) {
    let mut buffer = [0; 4096];
    let known = str::from_utf8(read(c"/proc/filesystems", &mut buffer)).unwrap_or_default();
    let on_disks = known.lines().filter_map(|line| line.strip_prefix('\t'));
    let mounts = |kind| {
        linux_calls::mount(MAPPED, c"/root", c_string(kind, &mut [0; 64]), READ_ONLY | SILENT)
            .is_ok()
    };
    if !on_disks.filter(|&other| kind.is_none_or(|kind| kind == other)).any(mounts) {
        fail!("cannot mount the root disk; does its file system need a --module?");
    }
}

/// Sends the standard streams to ttyprintk, a terminal that writes to the kernel's log and has no
/// input. It is the console under `--console log`, but as a module it came too late for the streams
/// that the kernel opened. This also raises the log level, since `quiet` would hide ttyprintk's
/// lines.
fn print_through_the_log() {
    let print = || {
        File::open_terminal(c"/dev/ttyprintk")?.use_as_standard_streams()?;
        File::open_for_writing(c"/proc/sys/kernel/printk")?.write(b"7")
    };
    if let Err(error) = print() {
        say!("programs can print only to /dev/kmsg, since ttyprintk fails: {error}");
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    fail!("{}", info.message())
}
