//! Prints the SHA-256 of each file.
//!
//! `cargo run --example sum FILE...`

use std::{env, fs, io};

use fast_sha2::{Digest, Sha256};

fn main() -> io::Result<()> {
    for path in env::args_os().skip(1) {
        Sha256::digest(fs::read(&path)?).iter().for_each(|byte| print!("{byte:02x}"));
        println!("  {path:?}");
    }
    Ok(())
}
