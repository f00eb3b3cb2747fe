//! What a hypervisor charges for, and a count of instructions misses. Under pKVM, the first touch
//! of each page and each access to a device go to the host, and each hypercall goes to the
//! hypervisor.

use std::fs;
use std::ops::Range;

use avb::HashAlgorithm::Sha256;
use crosvm_tests::firmware::BINARY;
use crosvm_tests::{Census, PKVM, Vm, sign, tool};
use dtbo_apply::Blob;
use linker::{IMAGE, PAGE_SIZE, RAM_START, SCRATCH};
use test_support::vector;

const ROWS: [&str; 8] = [
    "pages of pvmfw.bin",
    "pages that are wiped",
    "pages of the kernel",
    "pages of the tree",
    "bytes on the console",
    "accesses to PCI",
    "all exits to the host",
    "hypercalls",
];

pub fn usual_boots() {
    let kernel = vector("guest/kernel-unsigned.bin");
    let (mut plain, mut deferred) = (Vm::new(tool!()), Vm::new(tool!()));
    plain.kernel = sign(&kernel, Sha256, |vbmeta| vbmeta);
    deferred.kernel = sign(&kernel, Sha256, |vbmeta| {
        vbmeta.rollback_index(1).property("com.android.virt.cap", b"secretkeeper_protection")
    });
    let disk = tempfile::NamedTempFile::new().unwrap();
    fs::write(&disk, instance_disk::create(&[1; 32])).unwrap();
    let with_disk = plain.clone().arguments(&["--disk", disk.path().to_str().unwrap()]);
    // The first boot writes the disk, and the usual one reads it.
    with_disk.run().booted();

    let [(deferred, least), (plain, _), (with_disk, _)] = [deferred, plain, with_disk].map(count);
    println!("\nexits under pKVM              least  deferred   no disk      disk");
    for (row, name) in ROWS.into_iter().enumerate() {
        let least = least.get(row).map(u64::to_string).unwrap_or_default();
        println!(
            "{name:<25}{least:>10}{:>10}{:>10}{:>10}",
            deferred[row], plain[row], with_disk[row]
        );
    }
}

/// The counts for [`ROWS`], and the least that a boot without a disk needs.
fn count(vm: Vm) -> (Vec<u64>, Vec<u64>) {
    let (kernel_size, tree) =
        (pvmfw_core::arm64_image_size(&vm.kernel).unwrap(), vm.tree_address());
    let (census, outcome) = Census::take(vm.over_model(PKVM));
    let outcome = outcome.booted();
    let tree_size = Blob::declared_size(&outcome.memory(tree..tree + 40)).unwrap() as u64;

    let config = IMAGE.start + config_header::offset_after(BINARY.len() as u32);
    let touched =
        |range: Range<u64>| census.pages().filter(|page| range.contains(page)).count() as u64;
    let ranges = [IMAGE.start..config, config..SCRATCH.end, RAM_START..tree, tree..u64::MAX];
    let mut counted = Vec::from(ranges.map(touched));
    counted.extend([census.console_bytes(), census.bus_accesses()]);
    counted.extend([counted.iter().sum(), census.hypercalls()]);

    let bytes = [4 * census.distinct_instructions(), SCRATCH.end - config, kernel_size, tree_size];
    let mut least = Vec::from(bytes.map(|bytes| bytes.div_ceil(PAGE_SIZE)));
    least.extend([0, 0, least.iter().sum()]);
    (counted, least)
}
