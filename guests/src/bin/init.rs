//! The whole user space of the demo's Linux guest: it reports on its tree, and powers off.
//!
//! It makes its own system calls, so that the bare-metal target is all that a build needs.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

use core::arch::asm;
use core::ffi::CStr;
use core::fmt::{self, Write};

const IOCTL: usize = 29;
const MOUNT: usize = 40;
const OPENAT: usize = 56;
const READ: usize = 63;
const WRITE: usize = 64;
const EXIT: usize = 93;
const REBOOT: usize = 142;

const STDOUT: usize = 1;
/// With an argument of 1, this waits until a terminal's output has been sent.
const TCSBRK: usize = 0x5409;
const POWER_OFF: [usize; 5] = [0xfee1_dead, 0x2812_1969, 0x4321_fedc, 0, 0];

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    if main().is_some() {
        // SAFETY: Neither call takes a pointer.
        unsafe {
            syscall(IOCTL, [STDOUT, TCSBRK, 1, 0, 0]);
            syscall(REBOOT, POWER_OFF);
        }
    }
    fail()
}

fn main() -> Option<()> {
    let (sysfs, folder) = (c"sysfs".as_ptr() as usize, c"/sys".as_ptr() as usize);
    // SAFETY: The pointers are to strings that end in NUL.
    unsafe { syscall(MOUNT, [sysfs, folder, sysfs, 0, 0]) }?;
    let mut buffer = [0; 512 * 1024];
    let cpus = read(c"/sys/devices/system/cpu/online", &mut buffer)?;
    writeln!(
        Stdout,
        "guest: hello from Linux user space, on CPUs {}",
        str::from_utf8(cpus).ok()?.trim()
    )
    .ok()?;
    guests::report::print(&mut Stdout, read(c"/sys/firmware/fdt", &mut buffer)?).ok()
}

fn read<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: The pointer is to a string that ends in NUL.
    let file = unsafe { syscall(OPENAT, [0, path.as_ptr() as usize, 0, 0, 0]) }?;
    let mut size = 0;
    loop {
        let rest = buffer.get_mut(size..)?;
        // SAFETY: The kernel writes only within `rest`.
        match unsafe { syscall(READ, [file, rest.as_mut_ptr() as usize, rest.len(), 0, 0]) }? {
            0 => return buffer.get(..size),
            more => size += more,
        }
    }
}

struct Stdout;

impl Write for Stdout {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: The kernel only reads `text`. A blocking terminal takes all of it.
        let written = unsafe { syscall(WRITE, [STDOUT, text.as_ptr() as usize, text.len(), 0, 0]) };
        written.map(drop).ok_or(fmt::Error)
    }
}

/// # Safety
///
/// Each argument that the call takes as a pointer must be valid for what the call does with it.
unsafe fn syscall(number: usize, [x0, x1, x2, x3, x4]: [usize; 5]) -> Option<usize> {
    let result: isize;
    // SAFETY: The kernel keeps every register but x0, and the caller vouches for the pointers.
    unsafe {
        asm!(
            "svc #0",
            in("x8") number,
            inout("x0") x0 => result,
            in("x1") x1,
            in("x2") x2,
            in("x3") x3,
            in("x4") x4,
            options(nostack),
        );
    }
    result.try_into().ok()
}

/// Linux panics when init exits, and `panic=-1` turns that into a reset.
fn fail() -> ! {
    loop {
        // SAFETY: The call takes no pointer.
        unsafe { syscall(EXIT, [1, 0, 0, 0, 0]) };
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    fail()
}
