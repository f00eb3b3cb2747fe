//! Hands the linker its script. This is not in `.cargo/config.toml`, which `cargo install` ignores.

use std::error::Error;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let mut script = String::new();
    linker::write_script(&mut script)?;
    let path = Path::new(&env::var("OUT_DIR")?).join("image.ld");
    fs::write(&path, script)?;
    println!("cargo::rustc-link-arg-bins=-T{}", path.display());
    // Equal functions and equal ends of strings are kept once.
    println!("cargo::rustc-link-arg-bins=--icf=all");
    println!("cargo::rustc-link-arg-bins=-O2");
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
