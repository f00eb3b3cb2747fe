//! The init of `pvmfw-tool initramfs`: it loads the modules, opens the root disk through dm-verity,
//! and starts the init there. Any failure resets the VM, and there is no shell to fall into.
//!
//! All that it knows of the disk comes from the signed command line. It never reads the superblock,
//! which is the host's.

#![no_std]
#![no_main]

use core::ffi::CStr;
use core::fmt::{Display, Write};

use guests::linux::{self, File, MOVE, READ_ONLY, SILENT, Stdout};

const HASH_BLOCK: u64 = 4096;
const WAIT_SECONDS: u32 = 30;
/// The first device that the mapper makes.
const MAPPED: &CStr = c"/dev/dm-0";

macro_rules! fail {
    ($($message:tt)+) => {{
        let _ = writeln!(Stdout, "initramfs: {}", format_args!($($message)+));
        linux::end(false)
    }};
}

fn must<T>(result: Result<T, impl Display>, what: impl Display) -> T {
    result.unwrap_or_else(|error| fail!("cannot {what}: {error}"))
}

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
    must(linux::mount(c"devtmpfs", c"/dev", c"devtmpfs", 0), "mount /dev");
    must(linux::mount(c"proc", c"/proc", c"proc", 0), "mount /proc");
    let mut buffer = [0; 4096];
    let line = Arguments(read(c"/proc/cmdline", &mut buffer));
    load_modules();
    open_root(&line);
    mount_root(line.value("rootfstype"));

    let _ = linux::unmount(c"/proc");
    // A root without /dev does without.
    let _ = linux::mount(c"/dev", c"/root/dev", c"", MOVE);
    must(linux::switch_root(c"/root"), "switch to the root disk");
    let init = line.value("init").unwrap_or("/sbin/init");
    // SAFETY: The caller vouches for `stack`.
    let error = unsafe { linux::execute(terminated(init, &mut [0; 4096]), stack) };
    fail!("cannot start {init}: {error}")
}

fn read<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    must(File::open(path).and_then(|file| file.read(buffer)), format_args!("read {path:?}"))
}

fn terminated<'a>(text: &str, zeroes: &'a mut [u8]) -> &'a CStr {
    must(Cursor(zeroes).write_str(text), "hold an argument");
    must(CStr::from_bytes_until_nul(zeroes), "hold an argument")
}

struct Arguments<'a>(&'a [u8]);

impl Arguments<'_> {
    /// The last one counts, and the firmware puts the signed ones last.
    fn value(&self, name: &str) -> Option<&str> {
        let mut is_quoted = false;
        let words = self.0.split(|&byte| {
            is_quoted ^= byte == b'"';
            byte.is_ascii_whitespace() && !is_quoted
        });
        let words = words.filter_map(|word| str::from_utf8(word).ok());
        let words = words.map(|word| word.trim_matches('"')).take_while(|word| *word != "--");
        let value = words.filter_map(|word| word.strip_prefix(name)?.strip_prefix('=')).last();
        value.map(|value| value.trim_start_matches('"'))
    }

    fn required(&self, name: &str) -> &str {
        self.value(name).unwrap_or_else(|| fail!("there is no {name}=; sign with --rootfs"))
    }
}

/// A driver may refuse a CPU that lacks its instructions, so a failure here is not the end.
fn load_modules() {
    let mut buffer = [0; 64 * 1024];
    let names = read(c"/modules", &mut buffer).split_inclusive(|&byte| byte == 0);
    for name in names.filter_map(|name| CStr::from_bytes_with_nul(name).ok()) {
        if let Err(error) = File::open(name).and_then(|file| file.load_module()) {
            let _ = writeln!(Stdout, "initramfs: cannot load {name:?}: {error}");
        }
        // The initramfs stays in RAM for ever.
        let _ = linux::remove(name);
    }
}

fn open_root(line: &Arguments<'_>) {
    let root = line.required("roothash");
    let device = line.required("systemd.verity_root_data");
    let (mut size, mut block) = (0, HASH_BLOCK);
    for option in line.required("systemd.verity_root_options").split(',') {
        match option.split_once('=').map(|(name, value)| (name, value.parse())) {
            Some(("hash-offset", Ok(value))) => size = value,
            Some(("data-block-size", Ok(value @ 1..))) => block = value,
            _ => fail!("the verity option {option} is unknown"),
        }
    }
    let is_there = |_| {
        File::open(terminated(device, &mut [0; 4096])).inspect_err(|_| linux::sleep(10)).is_ok()
    };
    if !(0..100 * WAIT_SECONDS).any(is_there) {
        fail!("there is no {device} after {WAIT_SECONDS} seconds; is the root disk attached?");
    }

    const CREATE: u8 = 3;
    const RESUME: u8 = 6;
    const LOAD: u8 = 9;
    let mapper = must(File::open(c"/dev/mapper/control"), "open the device mapper");
    must(mapper.ask_mapper(CREATE, &mut request()), "make the root device");
    // One target: its first sector, its sectors, two unused words, its kind, and its table.
    let mut load = request();
    load[20] = 1;
    let (target, table) = load[HEADER_SIZE..].split_at_mut(40);
    target[8..16].copy_from_slice(&(size / 512).to_le_bytes());
    target[24..30].copy_from_slice(b"verity");
    let (blocks, tree) = (size / block, size / HASH_BLOCK + 1);
    let mut table = Cursor(table);
    let text =
        write!(table, "1 {device} {device} {block} {HASH_BLOCK} {blocks} {tree} sha256 {root} -");
    must(text, "hold the verity table");
    must(mapper.ask_mapper(LOAD, &mut load), format_args!("open {device} with dm-verity"));
    must(mapper.ask_mapper(RESUME, &mut request()), "start the root device");
}

const HEADER_SIZE: usize = 312;

/// A `dm_ioctl` of version 4, about the read-only device `root`.
fn request() -> [u8; 1024] {
    let mut request = [0; 1024];
    (request[0], request[28]) = (4, 1);
    request[16..20].copy_from_slice(&(HEADER_SIZE as u32).to_le_bytes());
    request[48..52].copy_from_slice(b"root");
    request
}

fn mount_root(kind: Option<&str>) {
    let mut buffer = [0; 4096];
    let known = str::from_utf8(read(c"/proc/filesystems", &mut buffer)).unwrap_or_default();
    let on_disks = known.lines().filter_map(|line| line.strip_prefix('\t'));
    let mounts = |kind| {
        linux::mount(MAPPED, c"/root", terminated(kind, &mut [0; 64]), READ_ONLY | SILENT).is_ok()
    };
    if !on_disks.filter(|&other| kind.is_none_or(|kind| kind == other)).any(mounts) {
        fail!("the root disk is not the one that was signed, or its file system needs a --module");
    }
}

/// Writes text, and always leaves a NUL behind it.
struct Cursor<'a>(&'a mut [u8]);

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        let room = self.0.split_off_mut(..text.len()).filter(|_| !self.0.is_empty());
        room.map(|room| room.copy_from_slice(text.as_bytes())).ok_or(core::fmt::Error)
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    fail!("{}", info.message())
}
