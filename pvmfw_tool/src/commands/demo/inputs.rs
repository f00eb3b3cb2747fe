//! The files that the demo starts from.

use std::io::Cursor;

use anyhow::Result;
use cpio::NewcBuilder;

use crate::commands::overlay::for_root;

pub const BARE_METAL_GUEST: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hello.bin"));
const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init.elf"));

/// Adds `/demo/greeting`, which the guest prints.
pub fn overlay() -> Result<Vec<u8>> {
    for_root(|root| {
        root.ensure_child("demo").set_str("greeting", "hello from the packed overlay");
    })
}

/// `/init`, the console that it writes to, and the folder on which it mounts sysfs.
pub fn initramfs() -> Result<Vec<u8>> {
    let entries = [
        (NewcBuilder::new("dev").mode(0o040_755), &[][..]),
        (NewcBuilder::new("dev/console").mode(0o020_600).rdev_major(5).rdev_minor(1), &[]),
        (NewcBuilder::new("sys").mode(0o040_755), &[]),
        (NewcBuilder::new("init").mode(0o100_755), INIT),
    ];
    Ok(cpio::write_cpio(
        entries.into_iter().map(|(entry, bytes)| (entry, Cursor::new(bytes))),
        Vec::new(),
    )?)
}
