//! The formats in which users bring kernels, modules, device trees and DICE chains, and those in
//! which the commands write boot images and an initramfs.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

#[macro_use]
extern crate terminal;

pub mod android;
pub mod arm64;
pub mod chain;
pub mod firmware;
pub mod initramfs;
pub mod kernel;
pub mod kernel_config;
pub mod linux;
pub mod modules;
pub mod tree;
pub mod tree_container;
mod tree_hints;
pub mod unpacked;
