//! `firmware` and `pack`, which write pvmfw.bin without and with config data.

mod blobs;
pub mod contents;
mod firmware;
mod handover;
pub mod keys;
mod pack;
mod previous;
mod settings;

pub use firmware::Firmware;
pub use pack::Pack;
pub use settings::describe as describe_slot;

/// The pvmfw.bin inside this tool, with an empty slot.
pub const BUILT_IN: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.bin"));
