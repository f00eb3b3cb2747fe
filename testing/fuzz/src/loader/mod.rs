//! The targets for the loader.

pub mod applet;
pub mod disk;
pub mod fastboot;
pub mod slot;
pub mod update;

mod hardware;
mod release;
