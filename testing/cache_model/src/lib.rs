//! A QEMU plugin that checks the firmware's cache maintenance. QEMU itself has no caches.
//!
//! ```text
//! -plugin libcache_model.so,report=FILE,config=ADDRESS
//! ```
//!
//! `ADDRESS` is that of the config data, in decimal. The plugin follows the instructions in the
//! firmware's image, and no others. When the firmware jumps or resets, the plugin writes `jump` or
//! `reset` to `FILE`, and then one line for each objection. docs/assurance.md has the rules.

#![cfg_attr(test, allow(dead_code, reason = "only the plugin uses some of the model"))]

mod instruction;
mod model;
// Only QEMU has the functions that these two call, so a test program cannot link them.
#[cfg(not(test))]
mod plugin;
#[cfg(not(test))]
#[allow(unsafe_code)]
mod qemu;
