//! The firmware's figures: its speed beside OpenSSL's in the same run or, with the argument `size`,
//! its size. The argument `kernel` asks only how soon Linux reaches `/init`, and `firmware`
//! for all but that.

mod cycles;
mod exits;
mod instructions;
mod linux;
mod signatures;
mod size;

use std::path::PathBuf;

use crosvm_tests::{Vm, tool};

const MIB: usize = 1 << 20;

fn main() {
    let is_asked = |name| std::env::args().any(|argument| argument == name);
    if is_asked("kernel") {
        linux::start();
    } else if is_asked("size") {
        size::image();
        size::panics();
        size::memory();
    } else {
        instructions::hashing();
        instructions::fixed_cost();
        signatures::profile_and_compare();
        exits::usual_boots();
        instructions::guest_growth();
        instructions::tree_growth();
        cycles::estimate();
        if !is_asked("firmware") {
            println!();
            linux::start();
        }
    }
}

fn vm() -> Vm {
    Vm::new(tool!()).counting_instructions()
}

fn libcrypto() -> PathBuf {
    test_support::debian(&["libssl-dev"]).join("usr/lib/aarch64-linux-gnu/libcrypto.a")
}
