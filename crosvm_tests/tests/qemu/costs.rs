//! What would leave the VM under pKVM. `./x bench` prints the figures.

use crosvm_tests::{Census, PKVM};
use linker::{IMAGE, PAGE_SIZE, RAM_START};

use crate::disk::plain_guest;
use crate::vm;

#[test]
fn a_usual_boot_prints_one_line_and_touches_no_ram_but_the_kernel_and_the_tree() {
    let vm = vm().over_model(PKVM);
    let (kernel, tree) = (RAM_START..RAM_START + vm.kernel.len() as u64, vm.tree_address());
    let (census, outcome) = Census::take(vm);
    assert!(outcome.console.ends_with("power off, console unmapped\n"), "{}", outcome.console);
    assert_eq!(census.console_bytes(), "pvmfw: the guest is verified\r\n".len() as u64);
    assert_eq!(census.bus_accesses(), 0);
    // Four find pKVM and its guard, two open and close the console, and one asks for a TRNG.
    assert_eq!(census.hypercalls(), 7);

    let outside = census.pages().filter(|it| !(IMAGE.start..RAM_START).contains(it));
    let expected = kernel.step_by(PAGE_SIZE as usize).chain([tree, tree + PAGE_SIZE]);
    assert_eq!(outside.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
}

#[test]
fn the_search_for_an_instance_disk_asks_each_function_once() {
    let (census, outcome) = Census::take(plain_guest());
    outcome.booted();
    assert_eq!(census.bus_accesses(), 256);
}
