//! A QEMU plugin that checks the firmware's cache maintenance. QEMU itself has no caches.
//!
//! ```text
//! -plugin libcache_model.so,report=FILE,config=ADDRESS
//! ```
//!
//! `ADDRESS` is that of the config data, in decimal. The plugin follows the instructions in the
//! firmware's image, and no others. When the firmware jumps or resets, the plugin writes `jump` or
//! `reset` to `FILE`, and then one line for each objection. docs/assurance.md has the rules.
//!
//! With `census=FILE` in their place, it checks nothing, and counts for the benchmark. Each line of
//! `FILE` is then a word and two decimal numbers:
//!
//! | word | numbers |
//! |---|---|
//! | `run` | an instruction's address, and how often it ran |
//! | `cost` | a function's address, and the instructions of its last call, with its callees' |
//! | `page` | a page of memory, and the instruction that touched it first |
//! | `device` | a device's register, and how often it was read or written |
//! | `call` | a hypercall's function, and how often it was called |

#![cfg_attr(test, allow(dead_code, reason = "only the plugin uses some of the model"))]

#[cfg(not(test))]
mod census;
mod instruction;
mod model;
// Only QEMU has the functions that `qemu` calls, so a test program cannot link the plugin.
#[cfg(not(test))]
mod plugin;
#[cfg(not(test))]
#[allow(unsafe_code)]
mod qemu;
