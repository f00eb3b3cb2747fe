//! Links each program at the address where it runs.

/// The model hypervisor's address: in QEMU's RAM below the firmware, which the guest never uses.
const HYPERVISOR: u64 = 0x4200_0000;

fn main() {
    for name in ["hashes", "openssl_peer", "probe"] {
        bare_runtime::link(name, linker::RAM_START);
    }
    bare_runtime::link("hypervisor", HYPERVISOR);
}
