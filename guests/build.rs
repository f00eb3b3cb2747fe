//! Links the guests that run without a kernel at the start of RAM. `init` is a Linux program.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/guest.ld");
    for guest in ["hashes", "hello", "openssl_peer", "probe"] {
        println!("cargo::rustc-link-arg-bin={guest}=--defsym=ram_start={:#x}", linker::RAM_START);
        println!("cargo::rustc-link-arg-bin={guest}=-T{script}");
    }
    println!("cargo::rustc-link-arg-bin=init=--strip-all");
    println!("cargo::rerun-if-changed=guest.ld");
}
