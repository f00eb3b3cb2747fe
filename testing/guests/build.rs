//! Links the programs that run without a kernel. Those for Linux need no script.

/// In QEMU's RAM below the firmware, where the guest has no business.
const HYPERVISOR: u64 = 0x4200_0000;

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/guest.ld");
    let guests = ["hashes", "hello", "openssl_peer", "probe"].map(|name| (name, linker::RAM_START));
    for (name, address) in guests.into_iter().chain([("hypervisor", HYPERVISOR)]) {
        println!("cargo::rustc-link-arg-bin={name}=--defsym=link_address={address:#x}");
        println!("cargo::rustc-link-arg-bin={name}=-T{script}");
    }
    for name in ["init", "mount_root"] {
        println!("cargo::rustc-link-arg-bin={name}=--strip-all");
    }
    println!("cargo::rerun-if-changed=guest.ld");
}
