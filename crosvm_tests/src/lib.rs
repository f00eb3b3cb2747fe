//! Boots the real image in QEMU, through the real tool, and keeps the VM's memory to look into.

pub mod anatomy;
mod census;
pub mod firmware;
pub mod initramfs;
pub mod largest;
pub mod nested;
mod outcome;
mod prediction;
mod stub;
mod vm;

pub use census::Census;
pub use outcome::Outcome;
pub use prediction::Prediction;
pub use stub::Stub;
pub use vm::{Vm, sign, sign_with};

/// A guest that prints all that the firmware leaves behind.
pub const PROBE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/probe.bin"));
/// A model of the hypervisors that QEMU lacks.
pub const HYPERVISOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hypervisor.bin"));
/// The model's settings for pKVM, with a granule of 16 KiB.
pub const PKVM: &str = "uid = <0xb66fb428 0xe911c52e 0x564bcaa9 0x743a004d>; granule = <16384>;";
/// A guest that checks the results of `fast_sha2`, and measures its speed.
pub const HASHES: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hashes.bin"));

/// The path of `pvmfw-tool`, for use in a test or a benchmark.
#[macro_export]
macro_rules! tool {
    () => {
        env!("CARGO_BIN_EXE_tool-under-test")
    };
}

/// The folder of the nested builds, in a test or a benchmark.
#[macro_export]
macro_rules! build_folder {
    () => {
        &std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bare-metal")
    };
}

/// The folder from `./x kernel`, which `./x test-protected` names in `PVMFW_KERNEL`.
pub fn guest_kernel() -> std::path::PathBuf {
    std::env::var_os("PVMFW_KERNEL").expect("run this through `./x test-protected`").into()
}

/// Debian's arm64 kernel for guests, with its modules.
pub fn debian_kernel() -> std::path::PathBuf {
    test_support::debian(&["linux-image-cloud-arm64"])
}

/// Debian 13's kernel, which the guide uses. Its dm-verity can panic on a failed read.
pub fn linux_6_12() -> std::path::PathBuf {
    test_support::debian(&["linux-image-cloud-arm64", "trixie"])
}

/// Debian 12's kernel, whose dm-verity cannot panic on a failed read.
pub fn linux_6_1() -> std::path::PathBuf {
    test_support::debian(&["linux-image-cloud-arm64", "bookworm"])
}
