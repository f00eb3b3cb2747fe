//! `pvmfw-device`, and the loader on the devices that it makes: on the host, and in QEMU with a
//! kernel that only powers off. Linux boots are in `crosvm_tests`.

mod android_build;
mod board_tree;
mod card;
mod chain;
mod codes;
mod commands;
mod download;
mod driver;
mod entries;
mod factory_reset;
mod fastboot;
mod fixture;
mod images;
mod io_errors;
mod matrix;
mod on_disk;
mod ota;
mod plain;
mod power;
mod protocol;
mod server;
mod signed;
mod simulation;
mod slots;
mod step;
mod stock;
mod stock_flashing;
mod stock_updates;
mod u_boot;
mod uefi;
