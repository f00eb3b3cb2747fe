//! The ioctls of Linux's device mapper and loop driver.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, ptr, thread};

use device_mapper::{Command, Request, TooLong, loop_device};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use rustix::ioctl::{Ioctl, IoctlOutput, Opcode, ioctl};

use super::Error;
use super::error::cannot;

/// How often a device that is busy is tried, 50 ms apart. udev holds each new device for a moment.
const TRIES: u32 = 40;

/// A block device, as a target's parameters name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Number(u64);

impl Number {
    pub fn of(file: &File) -> Result<Self, Error> {
        Ok(Self(file.metadata().map_err(cannot("examine a device"))?.rdev()))
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", major(self.0), minor(self.0))
    }
}

/// Whom a mapped device is for.
#[derive(Clone, Copy)]
pub(super) enum Use<'a> {
    /// Only for us. udev leaves it alone.
    Private,
    /// For the guest's programs. It has this UUID.
    Public(&'a str),
}

/// The device mapper, and the folder in which devtmpfs shows its devices.
pub(super) struct Mapper {
    control: File,
    pub dev: PathBuf,
}

impl Mapper {
    pub fn open(root: &Path) -> Result<Self, Error> {
        let dev = root.join("dev");
        let lack = "the device mapper (CONFIG_BLK_DEV_DM, module dm-mod), or /dev is not mounted";
        Ok(Self { control: open_control(&dev.join("mapper/control"), lack)?, dev })
    }

    /// Fails with `lack` unless Linux has this kind of target.
    pub fn require(&self, kind: &str, lack: &'static str) -> Result<(), Error> {
        match self.ask(Command::FindTarget, &mut fit(Request::new(kind))?) {
            Err(Errno::INVAL) => Err(Error::Unsupported(lack)),
            other => other.map_err(cannot("ask the device mapper")),
        }
    }

    /// The UUID of the device `name`, if there is such a device.
    pub fn uuid(&self, name: &str) -> Result<Option<String>, Error> {
        let mut request = fit(Request::new(name))?;
        match self.ask(Command::Describe, &mut request) {
            Ok(()) => Ok(Some(String::from_utf8_lossy(request.uuid()).into())),
            Err(Errno::NXIO) => Ok(None),
            Err(error) => Err(cannot("ask the device mapper")(error)),
        }
    }

    /// Makes the device `name` with the targets of `table`, and returns its path.
    pub fn map(&self, name: &str, usage: Use<'_>, table: &mut Request) -> Result<PathBuf, Error> {
        let (mut created, mut resume) = (fit(Request::new(name))?, fit(Request::new(name))?);
        if let Use::Public(uuid) = usage {
            fit(created.set_uuid(uuid))?;
        }
        resume.tell_udev(matches!(usage, Use::Private));
        table.secret();
        let failure = || cannot(format!("set up {name}, as the kernel's log may explain"));
        self.ask(Command::Create, &mut created).map_err(failure())?;
        self.ask(Command::Load, table)
            .and_then(|()| self.ask(Command::Resume, &mut resume))
            .inspect_err(|_| drop(self.remove(name)))
            .map_err(failure())?;
        Ok(self.dev.join(format!("dm-{}", created.minor())))
    }

    /// Removes the device `name`, if there is one.
    pub fn remove(&self, name: &str) -> Result<(), Error> {
        let remove = || {
            let mut request = Request::new(name).map_err(io::Error::other)?;
            request.tell_udev(false);
            match self.ask(Command::Remove, &mut request) {
                Err(Errno::NXIO) => Ok(()),
                other => Ok(other?),
            }
        };
        while_busy(remove).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => Error::Busy("it".into()),
            _ => cannot(format!("remove {name}"))(error),
        })
    }

    #[allow(unsafe_code)]
    fn ask(&self, command: Command, request: &mut Request) -> Result<(), Errno> {
        let call = Call(command.ioctl() as Opcode, ptr::from_mut(request).cast());
        // SAFETY: The device mapper stays within the size that a `Request` declares, which is at
        // most its own, and any bytes are a valid `Request`.
        unsafe { ioctl(&self.control, call) }.map(drop)
    }
}

/// Whether this kernel would show the host what a read's target held before.
pub(super) fn needs_loop_device() -> bool {
    loop_device::is_needed(&rustix::system::uname().release().to_string_lossy())
}

/// Has Linux's cache keep track of `disk` in blocks of this size, for as long as it is held open.
#[allow(unsafe_code)]
pub(super) fn set_block_size(disk: &File, size: u64) -> Result<(), Error> {
    const BLKBSZSET: Opcode = rustix::ioctl::opcode::write::<usize>(0x12, 113);
    let mut size = size as i32;
    // SAFETY: The kernel only reads the one integer.
    let result = unsafe { ioctl(disk, Call(BLKBSZSET, ptr::from_mut(&mut size).cast())) };
    result.map(drop).map_err(cannot("set its block size"))
}

/// Shows `file` as a block device, which is gone once nothing holds it open.
#[allow(unsafe_code)]
pub(super) fn attach_loop(dev: &Path, file: &File) -> Result<File, Error> {
    let mut config = loop_device::config(file.as_raw_fd() as u32);
    let lack = "loop devices (CONFIG_BLK_DEV_LOOP, module loop)";
    let control = open_control(&dev.join("loop-control"), lack)?;
    let attach = || -> io::Result<File> {
        // SAFETY: The call takes no pointer.
        let number = unsafe { ioctl(&control, Call(loop_device::GET_FREE as _, ptr::null_mut())) }?;
        let device =
            File::options().read(true).write(true).open(dev.join(format!("loop{number}")))?;
        // SAFETY: The kernel only reads the 304 bytes of `config`.
        unsafe { ioctl(&device, Call(loop_device::CONFIGURE as _, config.as_mut_ptr().cast())) }?;
        Ok(device)
    };
    // Another program may take the free device first.
    while_busy(attach).map_err(cannot("set up a loop device"))
}

/// Calls `work` until its device is no longer busy, but for two seconds at most.
pub(super) fn while_busy<T>(mut work: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..TRIES {
        match work() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                thread::sleep(Duration::from_millis(50));
            }
            other => return other,
        }
    }
    work()
}

/// Turns the failure to build a request into ours.
pub(super) fn fit<T>(result: Result<T, TooLong>) -> Result<T, Error> {
    result.map_err(io::Error::other).map_err(cannot("build a request"))
}

fn open_control(path: &Path, lack: &'static str) -> Result<File, Error> {
    File::open(path).map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => Error::Unsupported(lack),
        _ => cannot(format!("open {path:?}"))(error),
    })
}

/// An ioctl's number and argument. It yields the call's result, as none of rustix's own patterns do.
struct Call(Opcode, *mut std::ffi::c_void);

// SAFETY: This only hands over the number and the pointer, for which each call of `ioctl` vouches.
#[allow(unsafe_code)]
unsafe impl Ioctl for Call {
    type Output = IoctlOutput;
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        self.0
    }

    fn as_ptr(&mut self) -> *mut std::ffi::c_void {
        self.1
    }

    unsafe fn output_from_ptr(
        result: IoctlOutput,
        _: *mut std::ffi::c_void,
    ) -> rustix::io::Result<IoctlOutput> {
        Ok(result)
    }
}
