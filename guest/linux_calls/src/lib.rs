//! Linux's system calls, for an init that has no C library. With these, a Linux program builds for
//! the bare-metal target, and needs no other.

#![no_std]
#![cfg(target_os = "none")]
#![allow(unsafe_code)]

use core::arch::asm;
use core::ffi::{CStr, c_char};
use core::fmt;

use device_mapper::{Command, Request, loop_device};

const DUP3: usize = 24;
const UNLINKAT: usize = 35;
const UMOUNT: usize = 39;
const MOUNT: usize = 40;
const CHDIR: usize = 49;
const CHROOT: usize = 51;
const OPENAT: usize = 56;
const CLOSE: usize = 57;
const IOCTL: usize = 29;
const READ: usize = 63;
const WRITE: usize = 64;
const FSTAT: usize = 80;
const EXIT: usize = 93;
const NANOSLEEP: usize = 101;
const REBOOT: usize = 142;
const EXECVE: usize = 221;
const FINIT_MODULE: usize = 273;

const CURRENT_FOLDER: usize = -100_isize as usize;
const STDOUT: usize = 1;

/// The result of a system call.
pub type Result<T = ()> = core::result::Result<T, Errno>;

/// The error number that a system call has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub usize);

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            2 => "no such file",
            5 => "I/O error",
            7 => "it is too large",
            8 => "it is in the wrong format, or for another kernel",
            13 => "permission denied",
            16 => "it is in use",
            19 => "no such device",
            22 => "invalid argument",
            number => return write!(f, "error {number}"),
        })
    }
}

/// An open file.
#[derive(Debug)]
pub struct File(usize);

impl File {
    /// Opens a file for reading.
    pub fn open(path: &CStr) -> Result<Self> {
        Self::open_with(path, 0)
    }

    /// Opens a file for writing alone.
    pub fn open_for_writing(path: &CStr) -> Result<Self> {
        Self::open_with(path, 1)
    }

    /// Opens a terminal for reading and writing, and does not make it the controlling one.
    pub fn open_terminal(path: &CStr) -> Result<Self> {
        const READ_WRITE: usize = 2;
        const NO_CONTROLLING_TERMINAL: usize = 0o400;
        Self::open_with(path, READ_WRITE | NO_CONTROLLING_TERMINAL)
    }

    fn open_with(path: &CStr, flags: usize) -> Result<Self> {
        // SAFETY: The pointer is to a string that ends in NUL.
        unsafe { syscall(OPENAT, [CURRENT_FOLDER, address(path), flags, 0, 0]) }.map(Self)
    }

    /// Reads with one call, and returns the number of bytes.
    pub fn read_some(&self, buffer: &mut [u8]) -> Result<usize> {
        // SAFETY: The kernel writes only within `buffer`.
        unsafe { syscall(READ, [self.0, buffer.as_mut_ptr() as usize, buffer.len(), 0, 0]) }
    }

    /// Writes with one call, as the kernel's own files expect.
    pub fn write(&self, bytes: &[u8]) -> Result {
        write(self.0, bytes)
    }

    /// The major and the minor number of a device.
    pub fn device_number(&self) -> Result<[u32; 2]> {
        let mut status = [0_u64; 16];
        // SAFETY: The kernel's `stat` has 128 bytes, as `status` does.
        unsafe { syscall(FSTAT, [self.0, status.as_mut_ptr() as usize, 0, 0, 0]) }?;
        let number = status[4] as u32;
        Ok([number >> 8 & 0xfff, number & 0xff | number >> 12 & !0xff])
    }

    /// Makes this file the standard input, output and error.
    pub fn use_as_standard_streams(self) -> Result {
        // SAFETY: The call takes no pointer.
        let copy = |stream| unsafe { syscall(DUP3, [self.0, stream, 0, 0, 0]) }.map(drop);
        (0..3).filter(|&stream| stream != self.0).try_for_each(copy)?;
        // A process that started without streams has opened this file as one of them.
        if self.0 < 3 {
            core::mem::forget(self);
        }
        Ok(())
    }

    /// Sends a RAID array one of the commands whose argument is `N` words that the kernel reads.
    pub fn tell_array<const N: usize>(&self, command: u8, words: &[u32; N]) -> Result {
        let number = 0x4000_0900 | size_of_val(words) << 16 | usize::from(command);
        // SAFETY: The number says that the kernel only reads, and no more than the size of `words`.
        unsafe { syscall(IOCTL, [self.0, number, words.as_ptr() as usize, 0, 0]) }.map(drop)
    }

    /// Asks [`loop_device::CONTROL`] to make a loop device, unless one is free.
    pub fn make_free_loop(&self) -> Result {
        // SAFETY: The call takes no pointer.
        unsafe { syscall(IOCTL, [self.0, loop_device::GET_FREE as usize, 0, 0, 0]) }.map(drop)
    }

    /// Has this free loop device show `file`.
    pub fn attach_loop(&self, file: &Self) -> Result {
        let (number, config) =
            (loop_device::CONFIGURE as usize, loop_device::config(file.0 as u32));
        // SAFETY: The kernel only reads the 304 bytes of `config`.
        unsafe { syscall(IOCTL, [self.0, number, config.as_ptr() as usize, 0, 0]) }.map(drop)
    }

    /// Reads the rest of the file, which must be shorter than `buffer`.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let mut size = 0;
        loop {
            let rest = buffer.get_mut(size..).filter(|rest| !rest.is_empty()).ok_or(Errno(7))?;
            match self.read_some(rest)? {
                0 => return Ok(&buffer[..size]),
                more => size += more,
            }
        }
    }

    /// Loads the file as a kernel module.
    pub fn load_module(&self) -> Result {
        // SAFETY: The pointer is to a string that ends in NUL.
        unsafe { syscall(FINIT_MODULE, [self.0, address(c""), 0, 0, 0]) }.map(drop)
    }

    /// Sends the device mapper a command. Its answer replaces `request`.
    pub fn ask_mapper(&self, command: Command, request: &mut Request) -> Result {
        let (number, request) = (command.ioctl() as usize, core::ptr::from_mut(request) as usize);
        // SAFETY: The device mapper stays within the size that a `Request` declares, which is at
        // most its own, and any bytes are a valid `Request`.
        unsafe { syscall(IOCTL, [self.0, number, request, 0, 0]) }.map(drop)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: The call takes no pointer.
        let _ = unsafe { syscall(CLOSE, [self.0, 0, 0, 0, 0]) };
    }
}

/// `mount`, without options.
pub fn mount(source: &CStr, target: &CStr, kind: &CStr, flags: usize) -> Result {
    // SAFETY: The pointers are to strings that end in NUL, and the options are null.
    unsafe { syscall(MOUNT, [address(source), address(target), address(kind), flags, 0]) }.map(drop)
}

/// `umount`.
pub fn unmount(target: &CStr) -> Result {
    // SAFETY: The pointer is to a string that ends in NUL.
    unsafe { syscall(UMOUNT, [address(target), 0, 0, 0, 0]) }.map(drop)
}

/// `unlink`.
pub fn remove(path: &CStr) -> Result {
    // SAFETY: The pointer is to a string that ends in NUL.
    unsafe { syscall(UNLINKAT, [CURRENT_FOLDER, address(path), 0, 0, 0]) }.map(drop)
}

/// Makes a mounted file system the root.
pub fn switch_root(folder: &CStr) -> Result {
    // SAFETY: The pointer is to a string that ends in NUL.
    let go = |call, path| unsafe { syscall(call, [address(path), 0, 0, 0, 0]) }.map(drop);
    go(CHDIR, folder)?;
    mount(c".", c"/", c"", MOVE)?;
    go(CHROOT, c".")
}

/// A flag for [`mount`].
pub const READ_ONLY: usize = 1;
/// A flag for [`mount`].
pub const MOVE: usize = 0x2000;
/// A flag for [`mount`]: the file system does not log that it is of another kind.
pub const SILENT: usize = 0x8000;

/// Replaces this program by `program`, with the same arguments and environment. It returns only on
/// a failure.
///
/// # Safety
///
/// `stack` is the stack pointer with which the process started.
pub unsafe fn execute(program: &CStr, stack: *mut usize) -> Errno {
    // SAFETY: There lie a count of at least 1, that many arguments, a null, and the environment.
    let (arguments, environment) = unsafe { (stack.add(1), stack.add(*stack + 2)) };
    // SAFETY: The first argument is ours to replace, and both lists end in a null.
    let result = unsafe {
        arguments.cast::<*const c_char>().write(program.as_ptr());
        syscall(EXECVE, [address(program), arguments as usize, environment as usize, 0, 0])
    };
    result.err().unwrap_or(Errno(0))
}

/// Sleeps for less than a second.
pub fn sleep(milliseconds: u64) {
    let time = [0, milliseconds * 1_000_000];
    // SAFETY: The kernel only reads `time`.
    let _ = unsafe { syscall(NANOSLEEP, [time.as_ptr() as usize, 0, 0, 0, 0]) };
}

/// Powers off after a success, and resets after a failure, once the console has sent all its
/// output.
pub fn end(has_succeeded: bool) -> ! {
    const DRAIN: usize = 0x5409;
    let command = if has_succeeded { 0x4321_fedc } else { 0x0123_4567 };
    loop {
        // SAFETY: No call takes a pointer.
        unsafe {
            let _ = syscall(IOCTL, [STDOUT, DRAIN, 1, 0, 0]);
            let _ = syscall(REBOOT, [0xfee1_dead, 0x2812_1969, command, 0, 0]);
            let _ = syscall(EXIT, [1, 0, 0, 0, 0]);
        }
    }
}

/// The kernel's log, as a place to print. Unlike the standard output, it reaches the host also from
/// a guest that is signed with `--console log`. It needs `/dev`, and else uses the standard output.
#[derive(Debug)]
pub struct Log {
    line: [u8; 512],
    size: usize,
}

impl Log {
    /// Makes each line an error, which `quiet` does not hide.
    const LEVEL: &[u8] = b"<3>";

    fn flush(&mut self) -> Result {
        let line = &self.line[..core::mem::replace(&mut self.size, Self::LEVEL.len())];
        match File::open_for_writing(c"/dev/kmsg") {
            Ok(log) => log.write(line),
            Err(_) => write(STDOUT, &line[Self::LEVEL.len()..]),
        }
    }
}

impl Default for Log {
    fn default() -> Self {
        let mut line = [0; 512];
        line[..Self::LEVEL.len()].copy_from_slice(Self::LEVEL);
        Self { line, size: Self::LEVEL.len() }
    }
}

impl fmt::Write for Log {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.line[self.size] = byte;
            self.size += 1;
            if byte == b'\n' || self.size == self.line.len() {
                self.flush().or(Err(fmt::Error))?;
            }
        }
        Ok(())
    }
}

fn write(file: usize, bytes: &[u8]) -> Result {
    // SAFETY: The kernel only reads `bytes`.
    unsafe { syscall(WRITE, [file, bytes.as_ptr() as usize, bytes.len(), 0, 0]) }.map(drop)
}

fn address(text: &CStr) -> usize {
    text.as_ptr() as usize
}

/// # Safety
///
/// Each argument that the call takes as a pointer must be valid for what the call does with it.
unsafe fn syscall(number: usize, [x0, x1, x2, x3, x4]: [usize; 5]) -> Result<usize> {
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
    result.try_into().or(Err(Errno(result.unsigned_abs())))
}
