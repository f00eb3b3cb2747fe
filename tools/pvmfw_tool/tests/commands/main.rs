//! The commands that make and read files. Those that boot a VM are in `crosvm_tests`.

mod attest;
mod bcc;
mod check;
mod console;
mod devices;
mod dma;
mod file_systems;
mod folder;
mod hazards;
mod helper;
mod in_use;
mod initramfs;
mod inspect;
mod kernels;
mod keys;
mod manners;
mod misfits;
mod outputs;
mod pack;
mod profiles;
mod root;
mod run;
mod sign;
mod strict;
mod together;
mod trees;
