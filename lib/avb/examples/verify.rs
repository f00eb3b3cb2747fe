//! Verifies a signed image, and lists what its signature covers.
//!
//! `cargo run --example verify KEY.avbpubkey IMAGE`

use std::error::Error;
use std::{env, fs};

use avb::{Descriptor, Footer, PublicKey, Unverified};

fn main() -> Result<(), Box<dyn Error>> {
    let files: Vec<_> = env::args_os().skip(1).map(fs::read).collect::<Result<_, _>>()?;
    let [key, image] = &files[..] else { return Err("usage: verify KEY.avbpubkey IMAGE".into()) };
    let vbmeta = Unverified::parse_any(Footer::parse(image)?.vbmeta())?;
    for descriptor in vbmeta.verify(PublicKey::parse(key)?)?.descriptors() {
        if let Descriptor::Hash(hash) = descriptor? {
            let verdict = if hash.matches(image) { "this image" } else { "another file" };
            println!("{}: {verdict}", hash.partition.escape_ascii());
        }
    }
    Ok(())
}
