//! Whole boots on the host, through the code that the firmware runs.

mod config;
mod guest;
mod mutation;
mod placement;
mod secrets;
mod tree;
mod vm;
