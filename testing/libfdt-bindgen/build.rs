//! Binds the few functions of the system's libfdt that the oracle needs.

use std::env;
use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    bindgen::builder()
        .header_contents("oracle.h", "#include <libfdt.h>")
        .allowlist_function("fdt_(check_full|open_into|overlay_apply|pack|strerror)")
        .generate_comments(false)
        .generate()
        .map_err(|error| format!("{error}; install libfdt-dev and libclang-dev, or run ./x setup"))?
        .write_to_file(Path::new(&env::var("OUT_DIR")?).join("libfdt.rs"))?;
    println!("cargo::rustc-link-lib=fdt");
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
