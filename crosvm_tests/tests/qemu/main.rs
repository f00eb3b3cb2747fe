//! The real image on QEMU's `virt` machine.

mod agreement;
mod caches;
mod config;
mod costs;
mod disk;
mod exit;
mod frozen;
mod guests;
mod hashes;
mod host;
mod hypervisors;
mod interrupt;
mod linux;
mod ml_dsa;
mod overlay_heap;
mod step;
mod story;
mod tool;

fn vm() -> crosvm_tests::Vm {
    crosvm_tests::Vm::new(crosvm_tests::tool!())
}
