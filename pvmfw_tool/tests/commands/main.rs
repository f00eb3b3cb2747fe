//! The commands that make and read files. Those that boot a VM are in `crosvm_tests`.

mod bcc;
mod check;
mod folder;
mod helper;
mod inspect;
mod kernels;
mod keys;
mod manners;
mod pack;
mod run;
mod sign;
mod trees;
