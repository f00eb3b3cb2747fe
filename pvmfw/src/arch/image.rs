//! The parts of the loaded image, whose bounds the linker script gives.

use core::slice;

unsafe extern "C" {
    static text_end: u8;
    static binary_end: u8;
    static config_start: u8;
}

/// The end of the code, at a page boundary.
pub fn code_end() -> u64 {
    (&raw const text_end).addr() as u64
}

/// The start of the config data, at a page boundary.
pub fn config_address() -> u64 {
    (&raw const config_start).addr() as u64
}

/// pvmfw.bin, as the tool left it.
pub fn binary() -> &'static [u8] {
    loaded(linker::IMAGE.start, (&raw const binary_end).addr() as u64)
}

/// The config data, and whatever follows it in the image's 2 MiB.
pub fn config() -> &'static [u8] {
    loaded(config_address(), linker::IMAGE.end)
}

fn loaded(start: u64, end: u64) -> &'static [u8] {
    // SAFETY: Both callers name a part of the image, which is always readable. Only the wipe writes
    // to it, and no Rust code runs after that.
    unsafe { slice::from_raw_parts(start as *const u8, (end - start) as usize) }
}
