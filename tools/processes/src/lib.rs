//! The programs that a command starts, and what it cleans up when a signal ends it.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

pub mod child;
pub mod console;
pub mod errors;
pub mod interrupt;
