//! The whole user space of the demo's Linux guest: it reports on its tree, and powers off.

#![no_std]
#![no_main]

use core::fmt::Write;

use linux_calls::{File, Log};

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    linux_calls::end(main().is_some())
}

fn main() -> Option<()> {
    linux_calls::mount(c"sysfs", c"/sys", c"sysfs", 0).ok()?;
    // This may fail: under a kernel without devtmpfs, the log goes to the standard output.
    let _ = linux_calls::mount(c"devtmpfs", c"/dev", c"devtmpfs", 0);
    let mut log = Log::default();
    let mut buffer = [0; 512 * 1024];
    let cpus = File::open(c"/sys/devices/system/cpu/online").ok()?.read(&mut buffer).ok()?;
    let cpus = str::from_utf8(cpus).ok()?.trim();
    writeln!(log, "guest: hello from Linux user space, on CPUs {cpus}").ok()?;
    let tree = File::open(c"/sys/firmware/fdt").ok()?.read(&mut buffer).ok()?;
    bare_runtime::report::print(&mut log, tree).ok()
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    linux_calls::end(false)
}
