//! The files that the demo starts from.

use std::io::Cursor;

use anyhow::Result;
use cpio::NewcBuilder;
use dtbo_apply::Tree;

pub const BARE_METAL_GUEST: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hello.bin"));
const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init.elf"));

/// Adds `/demo/greeting`, which the guest prints.
pub fn overlay() -> Result<Vec<u8>> {
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
    let demo = fragment.ensure_child("__overlay__").ensure_child("demo");
    demo.set_str("greeting", "hello from the packed overlay");
    Ok(overlay.to_bytes()?)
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
