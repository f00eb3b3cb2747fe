//! Links `hello` to run without a kernel. `init` runs under Linux, and needs no linker script.

fn main() {
    bare_runtime::link("hello", linker::RAM_START);
    println!("cargo::rustc-link-arg-bin=init=--strip-all");
}
