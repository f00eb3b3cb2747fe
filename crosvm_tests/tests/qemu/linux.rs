//! Debian's kernel as the guest.

use std::fs;

use bcc_handover::Handover;
use crosvm_tests::{debian_kernel, initramfs};

use crate::vm;

fn boot_with_a_disk(cpus: u32) {
    let kernel = debian_kernel();
    let initrd = initramfs::reading_a_disk(
        &kernel,
        "echo handover: $(for at in $(seq $((0x7fe00000)) 8 $((0x7fe0003f))); do devmem $at 64; done)",
    );
    let mut vm = vm().guest(&fs::read(kernel.join("Image")).unwrap(), Some(&initrd));
    vm.memory = 512;

    let disk = tempfile::Builder::new().prefix("nbd:a disk, 磁盘").tempfile().unwrap();
    fs::write(&disk, [&b"hello from the disk\n"[..], &[0; 4076]].concat()).unwrap();
    let (disk, count) = (disk.path().to_str().unwrap(), cpus.to_string());
    let outcome = vm
        .arguments(&["--cpus", &count, "--disk", disk, "--append", "rdinit=/bin/sh"])
        .run()
        .booted();
    assert_eq!(
        outcome.field("online"),
        if cpus == 1 { "0".into() } else { format!("0-{}", cpus - 1) }
    );
    assert_eq!(outcome.field("cmdline"), "panic=-1");
    assert_eq!(outcome.field("disk"), "hello from the disk");

    let pages = outcome.handover();
    assert_eq!(Handover::verify(&pages).unwrap().certificates().len(), 3);
    let words = pages[..64]
        .as_chunks()
        .0
        .iter()
        .map(|word| format!("0x{:016X}", u64::from_le_bytes(*word)));
    assert_eq!(outcome.field("handover"), words.collect::<Vec<_>>().join(" "));
}

#[test]
fn linux_boots_on_1_cpu_and_reads_its_disk_and_its_handover() {
    boot_with_a_disk(1);
}

#[test]
fn linux_boots_on_20_cpus_and_reads_its_disk_and_its_handover() {
    boot_with_a_disk(20);
}
