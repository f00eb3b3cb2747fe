//! The commands that make and read files. Those that boot a VM are in `crosvm_tests`.

mod attest;
mod bcc;
mod check;
mod folder;
mod helper;
mod initramfs;
mod inspect;
mod kernels;
mod keys;
mod manners;
mod pack;
mod root;
mod run;
mod sign;
mod trees;
