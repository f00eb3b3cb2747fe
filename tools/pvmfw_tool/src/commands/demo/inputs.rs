//! The files that the demo starts from.

use anyhow::Result;
use file_formats::tree;

pub const BARE_METAL_GUEST: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hello.bin"));
pub const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init.elf"));

/// An overlay that adds `/demo/greeting`, which the guest prints.
pub fn overlay() -> Result<Vec<u8>> {
    tree::root_overlay(|root| {
        root.ensure_child("demo").set_str("greeting", "hello from the packed overlay");
    })
}
