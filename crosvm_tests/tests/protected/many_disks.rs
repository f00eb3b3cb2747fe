//! As many disks as `check` passes, beside a network card, as Linux sees them.

use test_support::LoopDevice;

use crate::run::{free_port, script};

/// Each disk has its number in it. The first is a block device, and the last is written.
fn linux_finds_each_disk_in_its_place(vmm: &str, count: usize, more: &str) {
    let names = ["", "a", "b"].iter().flat_map(|a| ('a'..='z').map(move |b| format!("vd{a}{b}")));
    let names: Vec<_> = names.take(count).collect();
    let (folder, run) = script(
        vmm,
        &format!(
            "for name in {}; do head -c 3 /dev/$name; done >/found
            echo found: $(cat /found) $(ls /sys/class/net | grep eth)
            echo new | dd of=/dev/{} conv=fsync",
            names.join(" "),
            names[count - 1]
        ),
    );
    let folder = folder.with_root();
    let marks: Vec<_> = (0..count).map(|index| format!("{index:02} ")).collect();
    for (index, mark) in marks.iter().enumerate() {
        folder.write(&format!("disk{index}"), format!("{mark:512}").as_bytes());
    }
    let device = LoopDevice::attach(&folder, "--read-only disk0");
    let others: String = (1..count).map(|index| format!(" --disk disk{index}")).collect();
    let network = format!("--forward {}:7", free_port());
    let console = folder.run(&format!("{run} {network} --disk {}{others}{more}", device.path));
    assert!(console.contains(&format!("found: {}eth0", marks.concat())), "{console}");
    assert!(folder.read(&format!("disk{}", count - 1)).starts_with(b"new\n"));
}

#[test]
fn qemu_takes_64_disks() {
    linux_finds_each_disk_in_its_place("qemu", 64, "");
}

#[test]
fn pkvm_takes_30_disks() {
    linux_finds_each_disk_in_its_place("pkvm", 30, " --snoop memory");
}
