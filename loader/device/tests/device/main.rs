//! `pvmfw-device`, and the loader on the devices that it makes: on the host, and in QEMU with a
//! kernel that only powers off. Linux boots are in `crosvm_tests`.

mod card;
mod chain;
mod commands;
mod fastboot;
mod fixture;
mod images;
mod matrix;
mod ota;
mod power;
mod protocol;
mod server;
mod simulation;
mod slots;
mod uefi;
