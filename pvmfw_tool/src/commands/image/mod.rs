//! `firmware` and `pack`, which write pvmfw.bin without and with config data.

mod blobs;
mod firmware;
mod pack;
mod settings;

pub use firmware::Firmware;
pub use pack::Pack;

const BUILT_IN: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.bin"));
