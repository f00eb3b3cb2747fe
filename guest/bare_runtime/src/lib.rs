//! The runtime of a guest that has no kernel under it, for the demo and the tests. Such a guest
//! runs with the MMU off and without a heap, and it trusts its tree, which the firmware wrote.

#![cfg_attr(target_os = "none", no_std)]

#[cfg(target_os = "none")]
pub mod report;
#[cfg(target_os = "none")]
mod runtime;

#[cfg(target_os = "none")]
pub use runtime::*;

/// For a build script: links the program `name` so that it runs at `address`.
#[cfg(not(target_os = "none"))]
pub fn link(name: &str, address: u64) {
    let folder = env!("CARGO_MANIFEST_DIR");
    println!("cargo::rustc-link-arg-bin={name}=--defsym=link_address={address:#x}");
    println!("cargo::rustc-link-arg-bin={name}=-T{folder}/guest.ld");
    println!("cargo::rustc-env=BARE_RUNTIME={folder}");
    println!("cargo::rerun-if-changed={folder}/guest.ld");
}
