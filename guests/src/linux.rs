//! Linux's system calls, for an init. With these, the bare-metal target is all that a build needs.

use core::arch::asm;
use core::ffi::{CStr, c_char};
use core::fmt;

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
const EXIT: usize = 93;
const NANOSLEEP: usize = 101;
const REBOOT: usize = 142;
const EXECVE: usize = 221;
const FINIT_MODULE: usize = 273;

const CURRENT_FOLDER: usize = -100_isize as usize;
const STDOUT: usize = 1;

/// What a call gives, or its error's number.
pub type Result<T = ()> = core::result::Result<T, Errno>;

/// An error's number.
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
            19 => "no such device",
            22 => "invalid argument",
            number => return write!(f, "error {number}"),
        })
    }
}

/// A file that is open for reading.
#[derive(Debug)]
pub struct File(usize);

impl File {
    /// Opens it.
    pub fn open(path: &CStr) -> Result<Self> {
        // SAFETY: The pointer is to a string that ends in NUL.
        unsafe { syscall(OPENAT, [CURRENT_FOLDER, address(path), 0, 0, 0]) }.map(Self)
    }

    /// Reads all of it, which must be less than `buffer` holds.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let mut size = 0;
        loop {
            let rest = buffer.get_mut(size..).filter(|rest| !rest.is_empty()).ok_or(Errno(7))?;
            // SAFETY: The kernel writes only within `rest`.
            match unsafe { syscall(READ, [self.0, rest.as_mut_ptr() as usize, rest.len(), 0, 0]) }?
            {
                0 => return Ok(&buffer[..size]),
                more => size += more,
            }
        }
    }

    /// Loads it as a kernel module.
    pub fn load_module(&self) -> Result {
        // SAFETY: The pointer is to a string that ends in NUL.
        unsafe { syscall(FINIT_MODULE, [self.0, address(c""), 0, 0, 0]) }.map(drop)
    }

    /// Sends the device mapper a command. Its size, in the fourth word of `request`, is set here.
    pub fn ask_mapper(&self, command: u8, request: &mut [u8; 1024]) -> Result {
        request[12..16].copy_from_slice(&1024_u32.to_le_bytes());
        let number = 0xc138_fd00 | usize::from(command);
        // SAFETY: The device mapper stays within the size that the request declares.
        unsafe { syscall(IOCTL, [self.0, number, request.as_mut_ptr() as usize, 0, 0]) }.map(drop)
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

/// Becomes `program`, with the arguments and the environment that this one got.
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

/// Powers off after a success, and resets after a failure, once the console has had its say.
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

/// The console.
#[derive(Debug)]
pub struct Stdout;

impl fmt::Write for Stdout {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: The kernel only reads `text`. A blocking terminal takes all of it.
        let written = unsafe { syscall(WRITE, [STDOUT, text.as_ptr() as usize, text.len(), 0, 0]) };
        written.map(drop).or(Err(fmt::Error))
    }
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
