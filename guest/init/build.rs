//! Leaves the symbols out of the init.

fn main() {
    println!("cargo::rustc-link-arg-bins=--strip-all");
    println!("cargo::rerun-if-changed=build.rs");
}
