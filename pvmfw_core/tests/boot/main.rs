//! Whole boots on the host, through the code that the firmware runs.

mod assignment;
mod bits;
mod causes;
mod config;
mod console;
mod entropy;
mod guest;
mod hosts;
mod memory;
mod microdroid;
mod mutation;
mod placement;
mod rotation;
mod salts;
mod secrets;
mod slot;
mod tree;
mod versioned;
mod vm;
